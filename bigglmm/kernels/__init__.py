"""Every compiled loop, with a file for each topic.

A kernel takes and fills plain arrays, and imports nothing of the models. Four habits recur, all for speed:

- An index is cast with `np.uint32` or `np.uint64`, which spares numba's test for a negative index. With that test a
  loop does not vectorise. The sum of a signed and an unsigned 64-bit integer is a float, so both terms are cast.
- An argument that is not wanted is an empty array and not None, so that one compiled version serves every call.
- Results go into arrays that the caller made, since a kernel that allocates must count references.
- Each function is compiled apart, at a fixed cost on the first run, so the steps of a long kernel are marked by
  comments and are not separate functions.
"""

"""Files and frames as typed partitions.

In this package a `place` is what messages call a file or a frame, and a batch travels as the pair (place, arrays by
column). A file's `keys` are the columns that its Hive folders, such as `year=2020/`, or its Delta table give it.
"""

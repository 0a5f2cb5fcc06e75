"""Sums of rows' means by the levels of some columns, with their errors, limits and joint draws.

`request` checks the arguments, and `rows` gives each row's mean under each scenario: the rows as they are, and as
`versus` alters them. `sums` adds the means and their derivatives up in one reading, into the sparse tables of `keyed`.
`variance` turns those into variances, `limits` into intervals, and `table` into the result. `draws` reads the rows
again for joint draws. docs/totals.md gives the mathematics.
"""

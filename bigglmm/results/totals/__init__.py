"""Sums of rows' means by the levels of some columns, with their errors, limits and joint draws.

`request` checks the arguments, `rows` reads the rows, and `scenarios` predicts them as they are and as `versus` alters
them. `sums` adds up the means, their derivatives and new levels' `series` in one reading, into the tables of `keyed`.
`variance` turns those into variances, `limits` into intervals, and `table` into the result. `draws` reads the rows
again for joint draws. docs/totals.md gives the mathematics.
"""

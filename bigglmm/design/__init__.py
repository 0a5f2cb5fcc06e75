"""From partitions of rows to a frozen design and collapsed chunks. `scan` has the steps in order.

No design matrix is ever formed. The package describes a row in these words:

label      A categorical variable: a factor, a grouping column or the clusters. A row holds the code of its level.
covariate  A number that a row alone determines, such as x, or the log(x) within scale(log(x)).
key        A combination of labels, and of the intervals of a smooth, which gives each row one code.
value      A number that enters the model's columns, such as scale(x) or x * z. It is computed from the covariates.
slot       A key and a value: the row has that value in the column of X that its code picks.
cell       The rows that share all their codes and values, with their responses summed.
segment    A run of cells, each column of which is packed into few bytes.
chunk      The segments that one task of a pass works on.
piece      A part of a segment, unpacked into plain arrays.
word       In `cells`, `words` and wherever rows are hashed, a label or a number as one int64. Elsewhere, a text.
"""

"""Fixed limits, set above what real studies bring, and the sizes at which the solvers change their way of working.

`docs/limits.md` lists the limits for users.
"""

# A formula.
MAX_FORMULA_LENGTH = 50_000  # characters
MAX_FORMULA_DEPTH = 40  # nested brackets
MAX_EXPRESSION_DEPTH = 100  # chained operations
MAX_TERMS = 2_000
MAX_INTERACTION = 8  # factors in one term

# Splines and smooths.
MAX_BASIS = 200  # basis functions of a spline, or of a smooth of one covariate
MAX_MARGIN = 40  # basis functions of one margin of a tensor product
MAX_CURVES = 100  # levels of a smooth's `by`

# Coefficients.
MAX_COEFFICIENTS = 1_000_000
MAX_DENSE_COEFFICIENTS = 5_000  # those that are kept in a dense matrix

# Random terms.
MAX_LEVELS = 20_000_000  # of a column, or of a graph
MAX_SLOPES = 20  # effects of each group
MAX_STEPS = 1_000_000  # of a first-order random walk
MAX_SITES = 5_000  # of an exact field, or under a method over the sites
MAX_GROUPS = 250_000  # of independent intercepts under a method over the sites
MAX_NEIGHBOURS = MAX_SITES  # of each site of a field
NEIGHBOURS = 10  # of each site of a field that has more than MAX_SITES, unless the user gives their number
MAX_NODES = (201, 65, 25)  # of the quadrature along each effect, for groups with one, two and three effects
MAX_GRAPH_BYTES = 2_000_000_000

# Tables of results.
MAX_MEANS = 20_000  # rows of `means` or of `curve`
MAX_SCORED = 5_000  # levels of `by` in `score`
MAX_CONTRASTED = 1_000  # levels of a factor in `margins`
MAX_REPORTED = 250_000  # levels of a term in a report

# A grouping's levels may be people. Past any of the next three limits, a report lists them only if the user names it.
MAX_LISTED = 2_000  # levels
MIN_ROWS = 10  # of its smallest level
MEDIAN_ROWS = 20  # of its median level
FEW_LEVELS = 20
"""A fixed factor with up to so many levels is taken for treatments or classes, however few its rows."""

DIRECT_WORK = 1.5e9
"""Beyond so many multiplications in a sparse factorization, PQL solves by conjugate gradients."""
LIKELIHOOD_DIRECT_WORK = 5e10
"""Beyond so many, a method with a likelihood does so too, and estimates its determinant from probes."""
ILL_CONDITIONED_WORK = 5e12
"""A term on which conjugate gradients would be too slow is factored up to so many, and refused beyond."""
EXPENSIVE_WORK = 2e8
"""If a factor costs more steps of a plain loop, a method with a likelihood starts its search by conjugate gradients."""
HUGE_FACTOR = 4e7
"""The inverse of a factor with more entries than this is not kept."""
WIDE_TERM = 500
"""A fixed term with more columns than this joins the sparse part of the system."""
NARROW_TERM = 50
"""A fixed term with up to so many columns never does."""
THREADED_ORDER = 800
"""BLAS gets more than one thread for dense matrices from this order on."""

"""Fixed limits, set above what real studies bring. `docs/limits.md` explains each."""

MAX_SITES = 5_000
MAX_NEIGHBOURS = MAX_SITES
MAX_GROUPS = 250_000
MAX_DENSE_COEFFICIENTS = 5_000
MAX_LEVELS = 20_000_000
MAX_FORMULA_LENGTH = 50_000
MAX_FORMULA_DEPTH = 40
MAX_EXPRESSION_DEPTH = 100
MAX_TERMS = 2_000
MAX_INTERACTION = 8
MAX_BASIS = 200
MAX_MARGIN = 40
MAX_CURVES = 100
MAX_COEFFICIENTS = 1_000_000
MAX_SLOPES = 20
MAX_MEANS = 20_000
MAX_REPORTED = 250_000  # levels of a term in a report
MAX_CONTRASTED = 1_000
MAX_NODES = (201, 65, 25)  # by the effects of a group
MAX_GRAPH_BYTES = 2_000_000_000
MAX_STEPS = 1_000_000

MAX_LISTED = 2_000
"""Levels of a grouping, beyond which a report lists them only if the user names it."""
LEAST_ROWS, MEDIAN_ROWS = 10, 20
"""Of its smallest level and of its median one, below which the same holds."""
FEW_LEVELS = 20
"""Of a fixed factor that is taken for treatments or classes, however few its rows."""
NEIGHBOURS = 10
"""Of each site of a field that has more than MAX_SITES, unless the user gives them."""
DIRECT_WORK = 1.5e9
"""Multiplications in a sparse factorization, beyond which PQL solves by conjugate gradients."""
LIKELIHOOD_DIRECT_WORK = 5e10
"""The same for a method with a likelihood, whose determinant then comes from probes."""
ILL_CONDITIONED_WORK = 5e12
"""The same for a term on which conjugate gradients would crawl. Beyond it, that is refused."""
EXPENSIVE_WORK = 2e8
"""A factor's cost, in steps of a plain loop, from which such a method first finds its way by conjugate gradients."""
HUGE_FACTOR = 4e7
"""Entries, from which a factor's inverse is not kept."""
WIDE_TERM = 500
"""Columns of one fixed term, beyond which they join the sparse part."""
NARROW_TERM = 50
"""Columns of one fixed term, up to which they never do."""
THREADED_ORDER = 800
"""The order of dense matrices from which BLAS gets more than one thread."""

"""Fixed limits, set above what real studies bring. `docs/limits.md` explains each."""

MAX_SITES = 5_000
MAX_DENSE_COEFFICIENTS = 5_000
MAX_LEVELS = 20_000_000

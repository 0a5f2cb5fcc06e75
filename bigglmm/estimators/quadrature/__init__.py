"""The exact likelihood of independent groups, by adaptive Gauss-Hermite quadrature over streamed rows."""

"""The Laplace approximation over streamed rows: its mode, its likelihood, and the search for its maximum."""

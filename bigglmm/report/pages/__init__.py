"""The HTML pages: one for a fit, and one that compares a pipeline's. Each is one file that makes no request."""

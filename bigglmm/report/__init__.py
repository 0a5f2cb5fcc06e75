"""A solution shown: summary, figures and report."""

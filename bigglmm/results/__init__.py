"""What is worked out from a solution: predictions, tables, comparisons and its stored form."""

"""A fit reduced to its small spatial problem."""

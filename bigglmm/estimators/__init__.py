"""The methods that take a problem to its estimates."""

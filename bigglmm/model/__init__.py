"""What is fitted, without I/O: formulas, families and links."""

"""What users call, and the result that they hold."""

"""What is worked out from a solution: tables, tests, comparisons, profiles and diagnostics."""

"""The penalised system, its parameters and its solution."""

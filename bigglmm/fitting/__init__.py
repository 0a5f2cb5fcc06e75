"""From a specification to a solution, by any method."""

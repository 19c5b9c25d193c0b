"""Contact constraints and their solvers. Private."""

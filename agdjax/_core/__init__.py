"""The problem, the solver, its state and its result; stored formats."""

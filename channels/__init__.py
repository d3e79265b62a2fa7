"""Links, schedulers, and the solvers behind the optimal ones."""

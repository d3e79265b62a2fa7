"""Analysis of linear systems: linearization, stability and the Riccati equation."""

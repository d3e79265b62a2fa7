"""Analysis of linear systems: stability, Riccati equations, filters and jump systems.

In the equations of this package, a prime after a matrix is its transpose, and x⁺ is the value of x
in the next slot.
"""

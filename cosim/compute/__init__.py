"""Compiled kernels, stages, random streams and the arrays that they work on."""

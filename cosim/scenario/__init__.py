"""Scenarios: their format, overrides, sweeps and checks."""

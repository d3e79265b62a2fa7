"""Predictors, control laws, the MLP and its training."""

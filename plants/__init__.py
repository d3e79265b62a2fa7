"""Dynamics, sensors and context weights."""

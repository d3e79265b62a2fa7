"""Trained networks and their files, without torch."""

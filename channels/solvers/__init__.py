"""Closed forms and dynamic programs behind schedulers and bounds."""

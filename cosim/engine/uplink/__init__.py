"""The uplink: from a terminal's samples to its controller's estimate, with acknowledgements.

Start at `assembly.py`, which holds what all terminals share, and go on to `paths.py`, which puts
together the parts for one plant entry.
"""

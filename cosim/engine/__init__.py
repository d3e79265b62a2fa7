"""The slot loop, and the run state of one block.

Start at `Block._bind_slot` in `block.py`. Most classes here do their work when they are built: they
allocate arrays, and bind calls to them, which `Block` chains into a slot.
"""

"""The slot loop, and the run state of one block."""

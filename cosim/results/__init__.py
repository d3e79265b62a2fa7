"""What a run returns: estimates, their intervals, and their file."""

"""Who transmits."""

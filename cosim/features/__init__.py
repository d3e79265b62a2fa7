"""What a scenario uses beyond the basic model, and which analyses understand that."""

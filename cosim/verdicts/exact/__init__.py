"""A linear loop on Markov links, under a scheduler that reads no errors, as a jump system."""

"""Which numbers can be trusted: exact analysis, sound conditions, and evidence from the run."""

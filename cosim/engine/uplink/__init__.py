"""From a terminal's samples to its controller's estimate, and the news of it back."""

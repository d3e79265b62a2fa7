"""Links: which packets get through, and how late."""

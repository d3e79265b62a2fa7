"""Which packets get through."""

"""What each family of components must provide, and what it may see."""

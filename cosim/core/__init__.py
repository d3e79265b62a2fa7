"""What every component builds on. Imports nothing else of the project."""

"""Results as tables, plots, pages and animations."""

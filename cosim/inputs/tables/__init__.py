"""Numeric columns from CSV files as people, spreadsheets and libraries save them.

A row is a time step. So a row or a column is left out silently only if it is plainly no
measurement, and whatever is in doubt gives a note or an error.
"""

from cosim.inputs.tables.table import Table, read_table

__all__ = ["Table", "read_table"]

"""Packets in flight: their records (`flight.py`), and their content (`cells.py`, `stores.py`)."""

"""From a scenario to results: blocks, workers and storage.

Start at `runner`. It checks every point (`survey`), claims the output folder (`store`), and hands
over to `execution`, which keeps the `workers` or a `cluster` supplied with blocks. `rounds` decides
which blocks a point needs, and `analysis` turns their sums into results.
"""

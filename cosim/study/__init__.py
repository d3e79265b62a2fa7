"""From a scenario to results: blocks, workers and storage."""

"""From a scenario to results: blocks, workers, storage and diagnosis."""

"""`cosim train` and `cosim identify`: the learners of `controllers`, fed with data."""

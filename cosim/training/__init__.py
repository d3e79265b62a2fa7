"""`cosim train`: the trainer of `controllers`, fed by the engine."""

"""Plants and their parts: dynamics, noise, sensors, weights, references, samplers and queues."""

"""A linear loop on Markov links, under a scheduler that reads no errors, as a jump system.

`uplink` and `downlink` state a terminal's links as finite chains, whose transitions carry events.
`loop` gives the matrices of a slot for each pair of events. `moments` reduces that system, and
solves it with `cosim.control_theory.jumps`. `entries` builds all this from a scenario, and is the
way in.
"""

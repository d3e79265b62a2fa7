"""Gymnasium environments on the engine that `cosim.run` uses. Importing this registers them.

``cosim/Scheduling-v0``
    The agent is the scheduler: see `SchedulingEnv`. `gymnasium.make_vec` gives a
    `SchedulingVectorEnv`.
``cosim/RemoteControl-v0``
    The agent is the remote controller of terminal 0: see `RemoteControlEnv`.

Each episode is a fresh run without a warm-up, and is seeded by `reset`, not by the scenario. An
environment can be stepped only after its first `reset`, and copied or pickled only before it.
"""

import gymnasium

from cosim.envs.remote_control import RemoteControlEnv
from cosim.envs.scheduling import SchedulingEnv, SchedulingVectorEnv

__all__ = ["RemoteControlEnv", "SchedulingEnv", "SchedulingVectorEnv"]

gymnasium.register(
    "cosim/Scheduling-v0",
    "cosim.envs:SchedulingEnv",
    vector_entry_point="cosim.envs:SchedulingVectorEnv",
)
gymnasium.register("cosim/RemoteControl-v0", "cosim.envs:RemoteControlEnv")

"""Gymnasium environments on the one engine. Importing this module registers them.

- `cosim/Scheduling-v0`: the agent is the scheduler; `gymnasium.make_vec` gives a batched one.
- `cosim/RemoteControl-v0`: the agent is the remote controller of terminal 0.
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

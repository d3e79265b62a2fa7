"""Noticing that a Stable-Baselines3 agent would miss the normalization that it was trained with.

The statistics are in a `VecNormalize`, which neither a model's file nor its policy holds. The file
does hold `_last_obs`, as the policy saw it, and `_last_original_obs`. An on-policy model sets the
latter only under a `VecNormalize`. An off-policy model without one keeps there the step before.
"""

import gc
from typing import Any

import numpy as np

from cosim.errors import InputError
from cosim.protocols.plant import Plant

_REMEDY = (
    "load the model with its statistics, as in "
    "PPO.load(path, env=VecNormalize.load(statistics_path, vec_env)), and give that model"
)


def normalizer_of(agent: Any) -> Any:
    """The `VecNormalize` of a model, or None."""
    return getattr(agent, "get_vec_normalize_env", lambda: None)()


def check_normalization(agent: Any, plant: Plant) -> None:
    """Raise an InputError if a model or policy is known to need statistics that it lacks."""
    model = _model_of(agent)
    if (normalizer := normalizer_of(model)) is not None:
        if model is not agent and normalizer.norm_obs:
            raise InputError(
                "the agent was trained on normalized observations, and this way of calling it "
                "leaves out its VecNormalize; give the model itself"
            )
    elif _saw_other_units(model, plant):
        raise InputError(
            "the agent was trained on normalized observations, but its VecNormalize is not saved "
            f"with it; {_REMEDY}"
        )


def normalization_doubts(agent: Any) -> list[str]:
    """Warnings for what suggests a missing normalization, but does not prove it."""
    model = _model_of(agent)
    if (normalizer := normalizer_of(model)) is not None:
        moments = getattr(normalizer, "obs_rms", None) if normalizer.norm_obs else None
        is_new = moments is not None and not np.any(moments.mean) and np.all(moments.var == 1)
        if is_new and getattr(model, "num_timesteps", 0) > 0:
            return [f"the agent's VecNormalize has no statistics, so normalizes nothing; {_REMEDY}"]
    elif getattr(model, "_last_original_obs", None) is not None and hasattr(model, "gae_lambda"):
        return [
            "the agent was trained with a VecNormalize that is missing here, so these numbers are "
            f"wrong unless that normalized only rewards; {_REMEDY}"
        ]
    for env in getattr(getattr(model, "env", None), "envs", [])[:1]:
        if "<NormalizeObservation<" in str(env):
            return [
                "the agent was trained behind NormalizeObservation, which is not applied here; "
                "unless the plant normalizes, give a function that does so and calls predict"
            ]
    return []


def _model_of(agent: Any) -> Any:
    """The model itself, or the model whose policy this is. A policy has no link back to it."""
    if hasattr(agent, "get_vec_normalize_env"):
        return agent
    holders = gc.get_referrers(agent)
    tables = [item for item in holders if type(item) is dict and item.get("policy") is agent]
    for item in (*holders, *(gc.get_referrers(*tables) if tables else ())):
        if hasattr(type(item), "get_vec_normalize_env") and item.policy is agent:
            return item
    return agent


def _saw_other_units(model: Any, plant: Plant) -> bool:
    """Whether the policy's last observation is one that the environment cannot have given."""
    seen, raw = getattr(model, "_last_obs", None), getattr(model, "_last_original_obs", None)
    if not (isinstance(seen, np.ndarray) and isinstance(raw, np.ndarray)):
        return False
    space = model.observation_space
    low, high = getattr(space, "low", -np.inf), getattr(space, "high", np.inf)
    if ((low <= raw) & (raw <= high)).all() and ((seen < low) | (seen > high)).any():
        return True
    rollouts = getattr(plant, "random_rollouts", None)
    if plant.has_equations or rollouts is None or seen.shape[1:] != (plant.states,):
        return False
    # It is neither one step from the raw observation, nor anywhere near the start of an episode.
    states = rollouts(200, seed=0)[0]
    margin = 3 * np.ptp(states, axis=0)
    is_far = (np.abs(seen - raw) > margin) & (np.abs(seen - states.mean(axis=0)) > margin)
    return bool((is_far & (margin > 0) & (np.abs(raw - states.mean(axis=0)) < margin)).any())

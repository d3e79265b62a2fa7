"""Errors and the per-slot metrics of one plant entry."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from cosim.compute.arrays import Array, flat, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.products import quadratic_form
from cosim.compute.stages import Call, as_stage, chain, nothing

if TYPE_CHECKING:
    from cosim.engine.plant_loop import PlantLoop


@kernel
def _weigh_errors(
    state: Array,
    estimate: Array,
    factors: tuple[float, ...],
    weight: Array,
    next_weight: Array,
    squared_error: Array,
    urgency: Array,
    uoi_total: Array,
    mse_total: Array,
) -> None:
    stride = len(weight) > 1  # one weight serves all dimensions, or each has its own
    for i in range(urgency.size):
        plain = now = following = 0.0
        for d in range(len(factors)):
            square = ((state[d, i] - estimate[d, i]) * factors[d]) ** 2
            plain += square
            now += weight[d * stride, i] * square
            following += next_weight[d * stride, i] * square
        squared_error[i], urgency[i] = plain, following
        uoi_total[i] += now
        mse_total[i] += plain


@kernel
def _count_violations(
    squared_error: Array,
    weight: Array,
    weights: tuple[float, ...],
    squared_bounds: tuple[float, ...],
    total: Array,
) -> None:
    for i in range(total.size):
        bound = squared_bounds[0]
        for k in range(1, len(weights)):
            bound = squared_bounds[k] if weight[i] == weights[k] else bound
        total[i] += squared_error[i] > bound


def bind_observation(loop: "PlantLoop") -> Call:
    """Take the slot's metrics on the true error, and leave the terminal's own for the scheduler."""
    plant, terminals = loop.plant, loop.terminals
    factors = tuple(1 / float(scale) for scale in plant.scale())

    def weigh(state: Array, uoi_total: Array, mse_total: Array) -> Call:
        vectors = (state.T, loop.estimate.T, factors, loop.weight.T, loop.next_weight.T)
        errors = (terminals.squared_error, terminals.urgency)
        return bind(_weigh_errors, *vectors, *errors, uoi_total, mse_total)

    def unused() -> Array:
        return zeros(len(loop.state))

    square = plant.penalty == "square"
    return chain(
        weigh(loop.state, loop.total("uoi") if square else unused(), loop.total("mse")),
        nothing if square else _bind_penalty(loop),
        _bind_violations(loop),
        _bind_tracking_error(loop),
        nothing if plant.sensor is None else weigh(loop.measurement, unused(), unused()),
        _bind_aoii(loop),
    )


def _bind_sum(loop: "PlantLoop", metric: str, value: Callable[[], Array]) -> Call:
    total = loop.total(metric)
    return lambda: np.add(total, value(), out=total, where=loop.terminals.active)


def _bind_penalty(loop: "PlantLoop") -> Call:
    delta = np.abs if isinstance(loop.plant.penalty, str) else loop.plant.penalty
    scale, out = np.array(loop.plant.scale()), zeros(*loop.state.shape)
    penalty = as_stage(lambda: delta((loop.state - loop.estimate) / scale), out, "the penalty")
    return _bind_sum(loop, "uoi", lambda: (loop.weight * penalty()).sum(axis=1))


def _bind_violations(loop: "PlantLoop") -> Call:
    bounds = loop.plant.context.bounds_by_weight()
    if not bounds:
        return nothing
    table = (tuple(map(float, bounds)), tuple(float(bound) ** 2 for bound in bounds.values()))
    total = loop.total("violation", np.int32)
    return bind(_count_violations, loop.terminals.squared_error, flat(loop.weight), *table, total)


def _bind_tracking_error(loop: "PlantLoop") -> Call:
    if loop.plant.target(0) is None:
        return nothing

    def value() -> Array:
        return (loop.weight * (loop.state - loop.plant.target(loop.clock.slot)) ** 2).sum(axis=1)

    return _bind_sum(loop, "tracking_error", value)


def _bind_aoii(loop: "PlantLoop") -> Call:
    tolerance, terminals = loop.plant.aoii_tolerance, loop.terminals
    if tolerance is None:
        return nothing

    def grow() -> Array:
        terminals.aoii[:] = (terminals.aoii + 1) * (terminals.squared_error > tolerance**2)
        return terminals.aoii

    return _bind_sum(loop, "aoii", grow)


def bind_aoii_reset(loop: "PlantLoop") -> Call:
    """After the delivery: an estimate that is correct now ends the stretch of incorrect ones."""
    tolerance, scale = loop.plant.aoii_tolerance, np.array(loop.plant.scale())
    if tolerance is None:
        return nothing

    def reset() -> None:
        error = (loop.measurement - loop.estimate) / scale
        loop.terminals.aoii[(error**2).sum(axis=1) <= tolerance**2] = 0

    return reset


def bind_control_cost(loop: "PlantLoop") -> Call:
    cost = loop.plant.cost
    if cost is None:
        return nothing
    on_state = quadratic_form(np.array(cost.q), loop.state)
    on_action = quadratic_form(np.array(cost.r), loop.action)
    return _bind_sum(loop, "control_cost", lambda: on_state() + on_action())

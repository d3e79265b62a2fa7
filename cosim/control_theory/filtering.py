"""The extended Kalman filter, for a batch of means and covariances.

For x' = f(x, u, w) and y = h(x) + v, with A, B, G and H the slopes of f and h at the mean:

    predict:  x̂ <- f(x̂, u, 0)           P <- A P A' + G G' + B S B'
    correct:  x̂ <- x̂ + K (y - h(x̂))    P <- P - K H P,    K = P H' (H P H' + R)^-1

S is the covariance of an action that is in doubt. For a linear model this is Kalman's own filter.
Otherwise slopes are forward differences, so any `step` will do. G is the change that one standard
deviation of w makes, which is exact if the noise enters linearly.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.compute import kalman_steps as steps
from cosim.compute.angles import aligned
from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, unrolled
from cosim.compute.products import bind_copy, bind_difference, bind_products
from cosim.compute.stages import Call, chain, nothing
from cosim.formulas.binding import Place
from cosim.protocols.loop import Observation
from cosim.protocols.plant import Plant

_NUDGE = 1e-7
BindStep = Callable[[Array, Array], Call]
"""Gives the call that advances states in place under actions."""


def _linearized(
    bind_value: Callable[[Array, Array], Call],
    at: Array,
    units: Array,
    is_angle: Array,
    share: float = _NUDGE,
) -> tuple[Call, Array, Array]:
    """The call, the value and the slopes of a function that writes its second array."""
    (batch, size), outputs = at.shape, len(is_angle)
    points, values = zeros(batch, size, size + 1), zeros(batch, outputs, size + 1)
    nudges, slopes = zeros(batch, size), zeros(batch, outputs, size)
    call = chain(
        bind(steps.nudge, at.T, np.array(units, float), share, points.T, nudges.T),
        *(bind_value(points[..., k], values[..., k]) for k in range(size + 1)),
        bind(steps.find_slopes, values.T, nudges.T, is_angle, slopes.T),
    )
    return call, values[..., 0], slopes


def _bind_product(product: Any, left: Array, right: Array, out: Array) -> Call:
    return bind(product, unrolled([0] * len(left)), left, right, out) if len(left) else nothing


def _tiled(matrix: Array, batch: int) -> Array:
    out = zeros(batch, *matrix.shape)
    out[:] = matrix
    return out


class KalmanFilter:
    """`mean` is (batch, states), and `covariance` (batch, states, states)."""

    def __init__(self, plant: Plant, batch: int, mean: Array | None = None) -> None:
        self._plant, self._batch, size = plant, batch, plant.states
        self.mean = zeros(batch, size) if mean is None else mean
        self.covariance = zeros(batch, size, size)
        self._work = steps.Workspace(unrolled([0] * size), zeros(batch, size).T, *zeros(batch, 2).T)

    def bind_prediction(
        self,
        bind_step: BindStep,
        matrices: tuple[Array, Array] | None,
        action: Array,
        spread: Array | None = None,
    ) -> Call:
        """`matrices` are A and B if the step is linear, and `spread` is S."""
        plant, mean, batch = self._plant, self.mean, self._batch
        find_a: Call = nothing
        find_b: Call = nothing
        if matrices is not None:
            a, b = (_tiled(matrix, batch) for matrix in matrices)
            advance = bind_products(mean, (matrices[0], mean), (matrices[1], action))
        else:
            find_a, moved, a = self._slopes(
                lambda x, out: (x, bind_step(out, action)), mean, plant.scale()
            )
            advance = bind_copy(moved, mean)
            if spread is not None:
                find_b, _, b = self._slopes(
                    lambda u, out: (mean, bind_step(out, u)), action, np.ones(plant.actions)
                )
        product, covariance = zeros(*a.shape).T, self.covariance.T
        calls: list[Call] = [
            find_a,
            _bind_product(steps.multiply, a.T, covariance, product),
            self._bind_noise(action),
        ]
        calls.append(_bind_product(steps.add_outer, product, a.T, covariance))
        if spread is not None:
            pushed = zeros(*b.shape).T
            calls += [find_b, _bind_product(steps.multiply, b.T, spread.T, pushed)]
            calls.append(_bind_product(steps.add_outer, pushed, b.T, covariance))
        return chain(*calls, advance)

    def _slopes(
        self,
        step_of: Callable[[Array, Array], tuple[Array, Call]],
        at: Array,
        units: ArrayLike,
        share: float = _NUDGE,
    ) -> tuple[Call, Array, Array]:
        """`step_of` gives, for a point and the array to be stepped, its start and its step."""

        def bind_value(point: Array, out: Array) -> Call:
            start, step = step_of(point, out)
            return chain(bind_copy(start, out), step)

        return _linearized(bind_value, at, np.array(units), self._plant.angle_mask(), share)

    def _bind_noise(self, action: Array) -> Call:
        """Set the covariance to G G'."""
        plant, covariance = self._plant, self.covariance.T
        if (constant := plant.constant_noise_cov()) is not None:
            return bind(steps.fill, np.ascontiguousarray(constant), covariance)
        calm, units = zeros(self._batch, plant.disturbances), np.ones(plant.disturbances)
        find, _, g = self._slopes(
            lambda w, out: (self.mean, plant.bind_step(out, action, w)), calm, units, 1.0
        )
        clear = bind(steps.fill, np.zeros(covariance.shape[:2]), covariance)
        return chain(find, clear, _bind_product(steps.add_outer, g.T, g.T, covariance))

    def bind_correction(
        self, seen: Observation, outputs: Array, taken: Array, place: Place
    ) -> Call:
        """Take in `outputs`, (batch, outputs), in the rows that are `taken`."""
        if seen.matrix is not None:
            expected, h = zeros(*outputs.shape), _tiled(seen.matrix, self._batch)
            find = seen.bind(self.mean, expected, place)
        else:
            find, expected, h = _linearized(
                lambda x, out: seen.bind(x, out, place),
                self.mean,
                np.array(self._plant.scale()),
                seen.is_angle,
            )
        near, news = aligned(seen.is_angle, outputs, expected), zeros(*outputs.shape)
        calls = [find, near.run, bind_difference(near.output, expected, news)]
        variances = np.diag(seen.noise_cov)
        if not np.array_equal(np.diag(variances), seen.noise_cov):
            # In these directions the noises are independent.
            variances, directions = np.linalg.eigh(seen.noise_cov)
            turned = zeros(*h.shape)
            calls.append(bind_products(news, (directions.T, news)))
            calls += [
                bind_products(turned[..., d], (directions.T, h[..., d])) for d in range(h.shape[2])
            ]
            h = turned
        arrays = (news.T, taken, self.mean.T, self.covariance.T, self._work)
        return chain(*calls, bind(steps.correct, h.T, variances.clip(min=0), *arrays))

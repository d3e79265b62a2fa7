"""One slot of an `equations` plant, written as formulas that are built on the user's.

With `derivative`, dx/dt = f(x, u) is integrated by the classical Runge-Kutta method, in steps of
length h, with the action u held::

    k1 = f(x)    k2 = f(x + h k1 / 2)    k3 = f(x + h k2 / 2)    k4 = f(x + h k3)
    x <- x + h (k1 + 2 k2 + 2 k3 + k4) / 6

For a smooth f, the error over a slot falls as h^4. The noise G w, with G Gᵀ = `noise_cov` and a
standard normal w, is added once, at the end of the slot. In the formulas, the names that begin with
an underscore are this module's own.
"""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.products import square_root
from cosim.compute.stages import Call, chain, nothing
from cosim.errors import InputError, located
from cosim.formulas.binding import Place, bind_formulas, check_formulas
from cosim.formulas.scope import Scope, Shape, Term
from cosim.formulas.syntax import parse

MAX_SUBSTEPS = 1024
MAX_NOISES = 64
_TOLERANCE = 1e-6
_SHARE_WITHIN_TOLERANCE = 0.75
"""Where f jumps, as with friction, no step is short enough for the states that cross the jump."""


_FIXED, _VARIES, _ADDS_NOISE, _MIXES = range(4)


def _kind_of(node: ast.AST, kinds: Mapping[str, int]) -> int:
    """Say how an expression depends on the noise.

    It is _FIXED if it reads only parameters, and _VARIES if it reads other names but no noise. It
    _ADDS_NOISE if it adds fixed multiples of noises to either of those, and otherwise it _MIXES.
    """
    if isinstance(node, ast.Name):
        return kinds.get(node.id, _VARIES)
    parts = [
        _kind_of(part, kinds) for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)
    ]
    if (worst := max(parts, default=_FIXED)) != _ADDS_NOISE:
        return worst
    match node:
        case ast.Expression() | ast.BinOp(op=ast.Add() | ast.Sub()) | ast.UnaryOp(op=ast.USub()):
            return worst
        case ast.BinOp(op=ast.Mult()) if _FIXED in parts:
            return worst
        case ast.BinOp(op=ast.Div()) | ast.Subscript() if parts[1] == _FIXED:
            return worst
    return _MIXES


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The equations of a plant, by the name of the state that each one moves."""

    equations: Mapping[str, str]
    inputs: Sequence[str]
    parameters: Mapping[str, Any]
    terms: Mapping[str, str]
    noise_cov: Array
    sample_time: float | None
    """None if the equations give the next state, and not its derivative."""

    @property
    def _key(self) -> str:
        return "next" if self.sample_time is None else "derivative"

    @property
    def _formulas(self) -> dict[str, str]:
        return {f"{self._key}.{name}": text for name, text in self.equations.items()}

    @property
    def action_input(self) -> dict[str, Shape]:
        return {"action": (len(self.inputs),)} if self.inputs else {}

    @cached_property
    def _nodes(self) -> list[ast.AST]:
        texts = (*self.equations.values(), *self.terms.values())
        return [node for text in texts for node in ast.walk(parse(text).tree)]

    def parameters_read(self) -> set[str]:
        return {node.id for node in self._nodes if isinstance(node, ast.Name)} & {*self.parameters}

    @cached_property
    def own_noises(self) -> int:
        """The length of `noise`: 1, or one more than the largest index that is written."""
        length = 0
        for node in self._nodes:
            match node:
                case ast.Subscript(ast.Name("noise"), ast.Constant(int() | float() as index)):
                    length = max(length, min(int(index) + 1, MAX_NOISES))
                case ast.Name("noise"):
                    length = max(length, 1)
        return length

    @cached_property
    def adds_noise(self) -> bool:
        """Whether each equation adds a fixed multiple of noises to what does not depend on them."""
        kinds = dict.fromkeys((*self.parameters, "pi"), _FIXED) | {"noise": _ADDS_NOISE}
        for name, text in self.terms.items():
            kinds[name] = _kind_of(parse(text).tree, kinds)
        return all(_kind_of(parse(text).tree, kinds) != _MIXES for text in self.equations.values())

    @cached_property
    def _noise_root(self) -> Array:
        """G with G G' = noise_cov, without the columns that would only cost draws."""
        root = square_root(self.noise_cov)
        return root[:, root.any(axis=0)]

    @property
    def disturbances(self) -> int:
        return self.own_noises + self._noise_root.shape[1]

    def scope(self, inputs: Mapping[str, Shape], state: str) -> Scope:
        """Return the names for a formula of another component, such as a controller.

        In it, the names of the plant's states stand for the entries of the vector named `state`.
        """
        scope = Scope.of(inputs).with_parameters(self.parameters)
        return scope.with_terms(*self._own_names(state, "action" in inputs, key=""))

    def _own_names(self, state: str, has_action: bool, key: str) -> list[Term]:
        names = [Term(name, f"{state}[{d}]") for d, name in enumerate(self.equations)]
        names += [Term(name, f"action[{u}]") for u, name in enumerate(self.inputs) if has_action]
        return names + [Term(name, text, key and key + name) for name, text in self.terms.items()]

    def _own_scope(self, is_noisy: bool) -> Scope:
        shapes = {"state": (len(self.equations),), **self.action_input, "_w": (self.disturbances,)}
        scope = Scope.of(shapes).with_parameters({**self.parameters, "_g": self._noise_root})
        if self.own_noises:
            draws = tuple(f"_w[{k}]" if is_noisy else "0" for k in range(self.own_noises))
            scope = scope.with_terms(Term("noise", draws))
        return scope.with_terms(*self._own_names("state", True, key="terms."))

    @cached_property
    def _inputs_read(self) -> set[str]:
        if self.own_noises and self.sample_time is not None:
            problem = "a derivative has no noise, since it is evaluated several times in a slot"
            raise InputError(f"{problem}; use noise_cov, or next", "derivative")
        return check_formulas(self._own_scope(True), self._formulas)

    def check(self) -> set[str]:
        """Raise an InputError if an equation has no meaning. Return the inputs that they read."""
        return self._inputs_read

    def _with_noise(self, values: str) -> dict[str, str]:
        """The formulas of the vector `values` + G w."""
        formulas = {}
        for d, (key, row) in enumerate(zip(self._formulas, self._noise_root, strict=True)):
            kicks = (f"+_g[{d},{k}]*_w[{self.own_noises + k}]" for k in np.flatnonzero(row))
            formulas[key] = f"{values}[{d}]" + "".join(kicks)
        return formulas

    @cached_property
    def _discrete(self) -> dict[bool, tuple[Scope, dict[str, str]]]:
        """The scope and the formulas of a step, with and without noise."""
        noisy = self._own_scope(True).with_terms(Term("_next", tuple(self.equations.values())))
        quiet = (self._own_scope(False), self._formulas)
        return {True: (noisy, self._with_noise("_next")), False: quiet}

    @cached_property
    def _runge_kutta(self) -> Scope:
        """The scope that defines _k1 to _k4. Its last parameter, `_h`, is the step's length."""
        rates, names = tuple(self.equations.values()), self._own_names("state", True, key="")
        terms = [Term("_x", "state"), Term("_k1", rates)]
        for stage, share in ((2, 0.5), (3, 0.5), (4, 1)):
            moved = Term("state", f"_x + {share} * _h * _k{stage - 1}")
            terms += [moved, *names, Term(f"_k{stage}", rates)]
        return self._own_scope(False).with_parameters({"_h": 0}).with_terms(*terms)

    def bind(
        self,
        state: Array,
        action: Array,
        noise: Array | None,
        substeps: int,
        place: Place,
        who: str,
    ) -> Call:
        """A call that advances `state` in place by one slot; without noise if that is None."""
        arrays = {"state": state, "action": action, "_w": zeros(0) if noise is None else noise}

        def bound(scope: Scope, formulas: dict[str, str], shown: Mapping[str, str]) -> Call:
            provide = arrays.__getitem__
            return bind_formulas(scope, formulas, state, provide, place, who=who, shown=shown)

        if self.sample_time is None:
            return bound(*self._discrete[noise is not None], self._formulas)
        scope = self._runge_kutta.with_value("_h", self.sample_time / substeps)
        # A fault in one rate spreads to the others within the step, so all are named.
        rates = ", ".join(f"{name}: {text}" for name, text in self.equations.items())
        formulas = {"derivative": "_x + _h / 6 * (_k1 + 2 * (_k2 + _k3) + _k4)"}
        step, kick = bound(scope, formulas, {"derivative": rates}), nothing
        if noise is not None and self.disturbances:
            kick = bound(self._own_scope(True), self._with_noise("state"), self._formulas)
        return chain(*[step] * substeps, kick)

    def enough_substeps(
        self, starts: Array, scale: Sequence[float], rng: np.random.Generator
    ) -> int:
        """Return the least power of 2 of steps in a slot that gives six digits.

        Each number is compared with MAX_SUBSTEPS, on random actions and on states around `starts`.
        """
        size = np.array(scale) + np.sqrt(np.diag(self.noise_cov))
        states = starts + size * rng.normal(size=starts.shape)
        action = np.asfortranarray(rng.normal(size=(len(starts), len(self.inputs))))

        def after(substeps: int) -> Array:
            moved = np.array(states, order="F")
            self.bind(moved, action, None, substeps, Place(), "")()
            return moved

        substeps, coarse, finest = 1, after(1), after(MAX_SUBSTEPS)
        is_defined = np.isfinite(finest).all(axis=1)
        if not is_defined.any() and not np.isfinite(after(1)).all(axis=1).any():
            return 1  # The run will name the formula that fails.
        while substeps < MAX_SUBSTEPS and is_defined.any():
            with np.errstate(all="ignore"):
                errors = (np.abs(coarse - finest) / (size + np.abs(finest))).max(axis=1)
            if (errors[is_defined] < _TOLERANCE).mean() >= _SHARE_WITHIN_TOLERANCE:
                return substeps
            substeps *= 2
            coarse = after(substeps)
        with located("derivative"):
            problem = f"{MAX_SUBSTEPS // 2} Runge-Kutta steps in a slot do not give six digits"
            raise InputError(f"{problem}; shorten sample_time, or set substeps yourself")

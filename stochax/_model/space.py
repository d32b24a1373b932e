"""The map between a user's constrained pytree and a sampler's unconstrained vector."""

import dataclasses
from typing import Any

import jax
import numpy as np

from stochax._core.inputs.objects import as_pytrees
from stochax._core.reporting.words import abridged, or_float64, suggest
from stochax._core.trees.arrays import AnyArray, PyTree, is_traced, namespace, take, widest_float
from stochax._core.trees.labels import Labels
from stochax._core.trees.layout import Layout, describe_path
from stochax._core.trees.records import record, replace, static
from stochax._geometry.bijection import Bijection, Composed
from stochax._model.alike import constrain_group, groups, map_group
from stochax._model.traced_rules import TracedRule, for_each_point, in_order
from stochax.constraints._base import SLACK, Constraint
from stochax.constraints._custom import Dependent
from stochax.constraints._discrete import Discrete
from stochax.constraints._numpyro import from_numpyros, is_numpyros

_TIED: Dependent = Dependent(lambda _: _TIED, "tied to another block")
"""A placeholder constraint in `Space.part`, for a leaf whose limits depend on another leaf, or
which sets another's limits."""


@record
class Space(Bijection):
    """The set of valid points, as a bijection from unconstrained vectors onto their leaves.

    Attributes:
        constraints: One for each leaf, or ``None`` where it is free.
        layout: The layout of the user's points.
        free: The layout of the unconstrained vector, which is called a position.
        learned: A reparameterisation of that vector, such as warm-up learns.
    """

    constraints: tuple[Constraint | None, ...]
    layout: Layout = static()
    free: Layout = static()
    learned: Composed = dataclasses.field(default_factory=Composed)

    @classmethod
    def of(cls, name: str, point: PyTree, constraints: PyTree) -> "Space":
        """The space of points like ``point``, under the constraints as a user gives them."""
        layout = Layout.of(point)
        matched = rules_of(name, layout, constraints)
        shapes = []
        leaves = zip(layout.expressions(name), layout.shapes, layout.dtypes, matched, strict=True)
        for index, (where, shape, dtype, rule) in enumerate(leaves):
            if isinstance(rule, Discrete):
                raise TypeError(
                    f"{where} is discrete, which only sx.sample and sx.approximate allow. Use one "
                    "of those, or sum it out of the function."
                )
            if rule is not None and dtype.kind != "f":
                raise TypeError(
                    f"{where} holds integers, whose only constraint is sx.constraints.one_of. Use "
                    "that, or return -jnp.inf from the log-density outside their range."
                )
            if rule is not None and rule._needs_jax and not isinstance(rule, TracedRule):
                matched[index] = rule = TracedRule.of(rule, layout, index)
            try:
                shapes.append(shape if rule is None else rule._free_shape(shape))
            except ValueError as needs:
                raise ValueError(
                    f"{where} has shape {shape}, but its constraint {rule} needs {needs}."
                ) from None
        in_order(tuple(matched), layout.names)
        return cls(tuple(matched), layout, dataclasses.replace(layout, shapes=tuple(shapes)))

    @classmethod
    def unconstrained(cls, layout: Layout) -> "Space":
        return cls((None,) * len(layout.shapes), layout, layout)

    def labelled(self, labels: Labels) -> "Space":
        layout, free = (dataclasses.replace(x, labels=labels) for x in (self.layout, self.free))
        return replace(self, layout=layout, free=free)

    @property
    def _traced(self) -> dict[int, Any]:
        """The rules that run the user's code, by leaf, in the order in which they are applied."""
        if not any(isinstance(rule, TracedRule) for rule in self.constraints):
            return {}
        return {k: self.constraints[k] for k in in_order(self.constraints, self.layout.names)}

    def part(self, leaves: PyTree) -> "Space":
        """The space of some leaves, which are given as a pytree of their indices."""

        def layout_of(whole: Layout) -> Layout:
            def describe(leaf: int) -> jax.ShapeDtypeStruct:
                return jax.ShapeDtypeStruct(whole.shapes[leaf], whole.dtypes[leaf])

            return Layout.of(jax.tree.map(describe, leaves))

        tied = {
            k for own, rule in self._traced.items() for each in rule.parents for k in (own, each)
        }
        rules = tuple(_TIED if k in tied else self.constraints[k] for k in jax.tree.leaves(leaves))
        return Space(rules, layout_of(self.layout), layout_of(self.free))

    def forward(self, z: AnyArray) -> tuple[list[AnyArray], AnyArray]:
        """The leaves at a position, and the log-Jacobian."""
        with np.errstate(all="ignore"):
            position, log_det = self.learned.forward(z)
            leaves, traced = self.free.split(position), self._traced
            fixed = (k for k, rule in enumerate(self.constraints) if rule and k not in traced)
            for group in groups(self.constraints, self.free, fixed):
                slopes = constrain_group(self.constraints, self.free, group, position, leaves)
                own = tuple(range(position.ndim - 1, slopes.ndim))
                log_det = log_det + slopes.sum(own, dtype=widest_float())
        if not traced:
            return leaves, log_det
        leaves, more = for_each_point(_traced_forward, self._plain(), leaves, position.shape[:-1])
        return leaves, log_det + more

    def inverse(self, x: list[AnyArray]) -> AnyArray:
        """The position of a point's leaves. It is not finite outside a constraint."""
        free, traced = list(x), self._traced
        if traced:
            axes = x[0].shape[: x[0].ndim - len(self.layout.shapes[0])]
            free = for_each_point(_traced_inverse, self._plain(), free, axes)
        with np.errstate(all="ignore"):
            for index, rule in enumerate(self.constraints):
                if rule is not None and index not in traced:
                    free[index] = rule._unconstrain(x[index])
            return self.learned.inverse(self.free.join(free))

    def _plain(self) -> "Space":
        return replace(self, learned=Composed())

    def point(self, position: AnyArray) -> PyTree:
        """The user's point at a position. Leading axes are kept."""
        return self.layout.structure.unflatten(self.forward(position)[0])

    def checked_position(self, name: str, point: PyTree, whose: str = "") -> AnyArray:
        """The position of a point, after checking that the point belongs to this space."""
        given = Layout.of(point)
        if (given.structure, given.shapes) != (self.layout.structure, self.layout.shapes):
            raise ValueError(
                f"{name} must have the target's structure and shapes, "
                f"{self.layout.structure.unflatten(self.layout.shapes)}; got "
                f"{given.structure.unflatten(given.shapes)}."
            )
        leaves = jax.tree.leaves(point)
        if not is_traced((leaves, self)):
            places = self.layout.expressions(name)
            for where, leaf, rule in zip(places, leaves, self.constraints, strict=True):
                _check_inside(where + whose, leaf, rule)
            for k in self._strays(leaves):
                raise _outside(places[k] + whose, leaves[k], self._traced[k])
        return self.inverse(leaves)

    def _strays(self, leaves: list[np.ndarray]) -> list[int]:
        """The leaves that violate a traced constraint, and so change when mapped there and back."""
        if not (traced := self._traced):
            return []
        plain = self._plain()
        position = plain.inverse(leaves)
        free, again = self.free.split(position), plain.forward(position)[0]
        return [
            k
            for k in traced
            if not np.isfinite(free[k]).all()
            or not np.abs(again[k] - leaves[k]).max() <= 10 * SLACK * np.abs(leaves[k]).max() + 1e-6
        ]

    def checked_positions(self, name: str, points: PyTree) -> AnyArray:
        """`checked_position` along a leading axis. An error names the first chain at fault."""
        leaves = jax.tree.leaves(points)
        if is_traced((leaves, self)):
            return self.inverse(leaves)
        try:
            for leaf, rule in zip(leaves, self.constraints, strict=True):
                _check_inside(name, leaf, rule)
        except ValueError:
            pass
        else:
            if not self._strays(leaves):
                return self.inverse(leaves)
        chains = range(len(leaves[0]))
        return np.array(
            [self.checked_position(name, take(points, k), f" of chain {k}") for k in chains]
        )

    def varying(self) -> np.ndarray:
        """Which entries of a flat point no constraint holds constant."""
        constant = [
            np.zeros(shape, bool) if rule is None else rule._constants(shape)
            for rule, shape in zip(self.constraints, self.layout.shapes, strict=True)
        ]
        if fewer := [k for k in self._traced if self.free.sizes[k] < self.layout.sizes[k]]:
            trials = np.random.default_rng(0).normal(size=(4, self.free.size))
            leaves = self._plain().forward(trials.astype(self.free.dtype))[0]
            for k in fewer:
                constant[k] = np.ptp(leaves[k], axis=0) <= 8 * np.spacing(np.abs(leaves[k][0]))
        return self.layout.join(constant) == 0

    def angles(self) -> tuple[int, ...]:
        """The leaves that lie on a circle."""
        return tuple(k for k, rule in enumerate(self.constraints) if rule and rule._wraps)

    def log_radii(self, position: AnyArray) -> list[AnyArray]:
        """The log-radii of the leaves on a circle or a sphere. They do not affect the point."""
        pairs = zip(self.constraints, self.free.split(position), strict=True)
        round_ = [free for rule, free in pairs if rule and rule._has_radius]
        return [namespace(free).log((free**2).sum(-1)).ravel() / 2 for free in round_]

    def completed(self, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Make the positions of exact draws exact too, by drawing what a point does not determine.

        An example is the radius of a unit vector's unconstrained coordinates.
        """
        pairs = zip(self.constraints, self.free.split(positions), strict=True)
        return self.free.join(
            [rule._completed(free, rng) if rule else free for rule, free in pairs]
        )


def _traced_forward(space: Space, leaves: list[jax.Array]) -> tuple[list[jax.Array], AnyArray]:
    leaves, log_det, rules = list(leaves), 0.0, space._traced
    for group in groups(space.constraints, space.free, rules):
        log_det = log_det + map_group(rules[group[0]]._constrain, group, leaves, leaves)
    return leaves, log_det


def _traced_inverse(space: Space, leaves: list[jax.Array]) -> list[jax.Array]:
    free, rules = list(leaves), space._traced
    for group in groups(space.constraints, space.free, rules):
        undo = rules[group[0]]._unconstrain
        map_group(lambda *given, undo=undo: (undo(*given), 0), group, leaves, free)
    return free


def exact_integers() -> int:
    """The bound below which a position, being floats, holds integers exactly."""
    return 2 ** (np.finfo(widest_float()).nmant + 1)


def _check_inside(where: str, value: np.ndarray, rule: Constraint | None) -> None:
    if not np.isfinite(value).all():
        raise ValueError(f"{where} is {abridged(value)}. Start from finite numbers.")
    if value.dtype.kind in "iu" and value.size and np.abs(value).max() >= exact_integers():
        raise ValueError(
            f"{where} holds integers of {exact_integers():,} or more, which {widest_float()} "
            f"cannot carry exactly. Subtract an offset{or_float64()}."
        )
    if rule is None or isinstance(rule, TracedRule):
        return
    with np.errstate(all="ignore"):
        inside = np.isfinite(rule._unconstrain(value)).all() and rule._meets_equalities(value)
    if not inside:
        raise _outside(where, value, rule)


def _outside(where: str, value: np.ndarray, rule: Constraint) -> ValueError:
    return ValueError(
        f"{where} is {abridged(value)}, outside its constraint: it must {rule._requirement()}. "
        "Start from a value inside."
    )


def _is_entry(node: Any) -> bool:
    """Whether a node stands for one constraint. Another library's may be a leafless pytree."""
    if node is None or isinstance(node, dict | list | tuple):
        return False
    return _is_rule(node) or not any(map(_is_rule, jax.tree.leaves(node, _is_rule)))


def _is_rule(node: Any) -> bool:
    return isinstance(node, Constraint) or is_numpyros(node)


def rules_of(name: str, layout: Layout, constraints: PyTree) -> list[Constraint | None]:
    """Give each leaf the constraint that is written at its path, or at any path above it."""

    def words(path: tuple[Any, ...]) -> tuple[str, ...]:
        return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)

    below: dict[tuple[str, ...], list[int]] = {}
    for index, path in enumerate(map(words, layout.paths)):
        for depth in range(len(path) + 1):
            below.setdefault(path[:depth], []).append(index)

    matched: list[Constraint | None] = [None] * len(layout.paths)
    for place, rule in jax.tree.leaves_with_path(as_pytrees(constraints), _is_entry):
        where = describe_path("constraints", place)
        if is_numpyros(rule):
            rule = from_numpyros(where, rule)
        elif not isinstance(rule, Constraint):
            raise TypeError(
                f"{where} must be a constraint, such as sx.constraints.positive or "
                f"sx.constraints.interval(0, 1); got {rule!r:.60}."
            )
        if words(place) not in below:
            advice = (
                suggest(".".join(words(place)), layout.names)
                if layout.paths[0]
                else f"{name} is one array, so pass one constraint for all of it. An interval "
                "takes arrays of limits."
            )
            raise ValueError(f"{where} matches nothing in {name}. {advice}")
        for index in below[words(place)]:
            matched[index] = rule
    return matched


def has_discrete(constraints: PyTree) -> bool:
    rules = jax.tree.leaves(as_pytrees(constraints), _is_entry)
    return any(isinstance(rule, Discrete) for rule in rules)

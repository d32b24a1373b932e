"""Take a NumPyro model apart: its density, its constraints, and what in it is data."""

import functools
import graphlib
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import ImproperUniform

from stochax._core.inputs.values import as_point
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import listing
from stochax._core.trees.arrays import Shape, is_traced
from stochax._core.trees.labels import Labels
from stochax._model.dependence import dependence
from stochax._model.importing import Point, compiled, partly_observed, sound_start, whole_numbers
from stochax._model.model import Imported, Parts, Subject
from stochax._model.numpyro_predicting import simulator
from stochax._model.numpyro_sites import (
    Program,
    Site,
    axes_of,
    is_data,
    is_latent,
    layers,
    log_prob,
    masked,
    unweighted,
)
from stochax._model.numpyro_supports import first_value, integer_limits, is_unbounded, rule_for
from stochax.constraints._custom import Held


class Reading:
    """What a few runs of a model show.

    Attributes:
        unscored: For an observed site, the terms that hold imputed values.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        try:
            first = self._first_values()
        except ValueError:  # NumPyro checks concrete arguments, which only this point may break
            first = jax.jit(self._first_values)()
        self.init, self.observed = ({k: np.asarray(x) for k, x in d.items()} for d in first)
        if not self.init:
            raise ValueError("The model has no latent site, so there is nothing to sample.")
        self.unscored: dict[str, np.ndarray] = {}
        self.caveats: list[Notice] = []
        jax.eval_shape(self._describe, self.init)
        if self._looped or self._computed:
            self._probe()

    def imported(self, arguments: dict[str, Any]) -> Imported:
        constraints, declared = ({k: make() for k, make in x.items()} for x in self._rules)
        constraints |= (discrete := self._discrete_rules())
        self._widths = {name: len(rule.values) for name, rule in discrete.items() if rule.values}
        try:
            init = sound_start(self.logdensity, self.init, constraints, self._draw_starts)
        except ValueError as error:
            if not isinstance(cycle := error.__context__, graphlib.CycleError):
                raise
            names = listing(repr(sorted(self.init)[leaf]) for leaf in cycle.args[1][1:])
            raise ValueError(
                f"The sites {names} set each other's limits within a scan. Sample standard "
                "variables, such as Uniform(0, 1), and shift and scale them."
            ) from None
        if idle := self._idle_entries(init):
            constraints |= {name: Held(constraints[name], ~x) for name, x in idle.items()}
            init = sound_start(self.logdensity, init, constraints, self._draw_starts)
        data = {k: x for k, x in arguments.items() if _is_array(x) and np.ndim(x)}
        subject = Subject(
            self.parts,
            has_likelihood=bool(self.observed),
            determined_shapes=self._shapes,
            labels=self._labels,
            observed=self.observed,
            constant={name: x for name, x in data.items() if name not in self._names},
            draw_prior=self.draw_prior,
            drawn_prior=self.drawn_prior,
            simulator=functools.partial(simulator, self.program, init),
            notices=self._notices,
            caveats=tuple(self.caveats),
        )
        return Imported(self.logdensity, init, constraints, subject, (self.init, declared))

    def _discrete_rules(self) -> Point:
        def limits(p: Point, end: int) -> Point:
            sites = self.program.at(p)
            return {k: jnp.asarray(integer_limits(sites[k])[end], float) for k in self._discrete}

        def fixed(end: int) -> Point:
            function = functools.partial(limits, end=end)
            found, reads = (
                compiled(function, self._point)(self._point),
                dependence(function, self._point),
            )
            return {k: None if reads[k].entries else x for k, x in jax.device_get(found).items()}

        low, high = map(fixed, (0, 1)) if self._discrete else ({}, {})
        return {name: whole_numbers(low[name], high[name]) for name in self._discrete}

    @property
    def _point(self) -> Point:
        return self._as_point(self.init)

    def _as_point(self, values: Point) -> Point:
        return as_point("init", values, [name in self._discrete for name in sorted(values)])

    def logdensity(self, p: Point) -> Any:
        sites = self.program.at(p)
        total = sum(jnp.sum(log_prob(site)) for site in sites.values() if site["type"] == "sample")
        for name, width in self._widths.items():
            # Padding has a density of 1 at each value, and must add nothing to the evidence.
            if (padding := masked(sites[name])) is not None:
                total -= np.log(width) * jnp.where(padding.all(), 0, padding.sum())
        return total

    def parts(self, p: Point) -> Parts:
        sites = self.program.at(p)
        terms = {name: unweighted(sites[name]) for name in self.observed}
        terms |= {name: jnp.where(x, 0, terms[name]) for name, x in self.unscored.items()}
        return Parts(
            terms,
            {name: log_prob(sites[name]) for name in self.init},
            {name: log_prob(sites[name]) for name in self._factors},
            {name: jnp.asarray(sites[name]["value"]) for name in self._shapes},
        )

    def draw_prior(self, seed: int, count: int, improper: Any = None) -> Point:
        """``improper(site)`` gives the value of a site that has no draws. By default it raises."""

        def value_of(site: Site) -> Any:
            if not isinstance(layers(site["fn"])[-1], ImproperUniform):
                return None
            if improper is None:
                raise NotImplementedError(f"The prior of {site['name']!r} is improper.")
            return improper(site)

        def draw(key: jax.Array) -> Point:
            sites = self.program.run(value_of, key)
            return {name: sites[name]["value"] for name in self.init}

        drawn = jax.jit(functools.partial(jax.lax.map, draw))(
            jax.random.split(jax.random.key(seed), count)
        )
        return {name: np.asarray(drawn[name]) for name in self.init}

    def drawn_prior(self, p: Point) -> Point:
        sites = self.program.at(p)
        return {k: layers(sites[k]["fn"])[-1].log_prob(sites[k]["value"]) for k in self.init}

    def _draw_starts(self, seed: int, count: int) -> Point:
        return self.draw_prior(seed, count, first_value)

    def _first_values(self) -> list[Any]:
        """The latent and the observed values, in the model's order, which a dict would lose."""
        sites = self.program.run(first_value).items()
        return [
            OrderedDict((name, site["value"]) for name, site in sites if is_kind(site))
            for is_kind in (is_latent, is_data)
        ]

    def _describe(self, p: Point) -> None:
        """Note what a trace shows. Whatever is concrete in it cannot depend on the point."""
        sites = self.program.at(p)
        samples = {name: site for name, site in sites.items() if site["type"] == "sample"}
        self._names = set(sites)
        self._factors = [k for k in samples if k not in self.init and k not in self.observed]
        self._shapes: dict[str, Shape] = {
            name: np.shape(site["value"])
            for name, site in sites.items()
            if site["type"] == "deterministic" and _is_array(site["value"])
        }
        shown = [*self.init, *self._shapes, *self.observed]
        self._labels = Labels({name: axes_of(sites[name]) for name in shown})
        self._discrete = [name for name in self.init if sites[name]["fn"].support.is_discrete]
        real = [name for name in self.init if name not in self._discrete]
        self._rules = [
            {name: rule_for(self.program, sites[name], exact) for name in real}
            for exact in (True, False)
        ]
        self._looped = [name for name in self.init if sites[name].get("_control_flow_done")]
        self._computed = {
            name: sites[name]["fn"].event_dim
            for name in self.observed
            if is_traced(sites[name]["value"])
        }
        self._masked = [k for k in real if masked(sites[k]) is not None and is_unbounded(sites[k])]
        self._notices = (*_fixed_parameters(sites, self.program.unset), *_repeated_rows(sites))
        self.caveats += _weighted(sites)

    def _probe(self) -> None:
        """Follow two points through the model, to the sites that take or observe their entries."""

        def values(p: Point) -> Point:
            sites = self.program.at(p)
            return {k: jnp.asarray(sites[k]["value"]) for k in [*self._looped, *self._computed]}

        rng, point = np.random.default_rng(0), self._point
        reach = {name: 2 if name in self._discrete else 0.1 for name in point}
        one, other = (
            {
                k: np.asarray(x + rng.uniform(0, reach[k], x.shape), x.dtype)
                for k, x in point.items()
            }
            for _ in range(2)
        )
        first, second = jax.device_get([*map(compiled(values, point), (one, other))])
        for name in self._looped:
            if np.array_equal(first[name], one[name]):
                continue
            if not (first[name].ndim and np.array_equal(first[name][::-1], one[name])):
                raise ValueError(
                    f"NumPyro cannot give the site {name!r} a value, since a handler renames it "
                    "from outside its scan or cond. Apply the handler inside."
                )
            self.program.backward.add(name)
        for name, event_dim in self._computed.items():
            moves = (first[name] != second[name]) & ~np.isnan(first[name])
            # Residuals, as in obs=y - mean, all move too, but are made of data.
            if moves.any() and not (moves.all() and dependence(values, point)[name].has_data):
                self._leave_out(name, moves, event_dim)

    def _leave_out(self, name: str, imputed: np.ndarray, event_dim: int) -> None:
        event = tuple(range(-event_dim, 0))
        self.unscored[name] = np.asarray(imputed.any(event))
        self.observed[name] = np.where(imputed, np.nan, self.observed[name])
        if count := int(np.sum(imputed.any(event) & ~imputed.all(event))):
            self.caveats.append(partly_observed(name, count))

    def _idle_entries(self, init: Point) -> dict[str, np.ndarray]:
        """The masked entries that nothing reads, as ``obs_mask`` makes. They would drift away."""

        def masks(p: Point) -> Point:
            sites = self.program.at(p)
            return {name: masked(sites[name]) for name in self._masked}

        if not self._masked:
            return {}
        point = self._as_point(init)
        density, reads = compiled(self.logdensity, point), dependence(masks, point)

        def is_idle(name: str, mask: np.ndarray) -> bool:
            fills = (np.array(point[name]) for _ in range(3))
            for value, fill in zip(fills, (np.nan, 1e9, -1e9), strict=True):
                value[mask] = fill
                if density(point | {name: value}) != density(point):
                    return False
            return bool(mask.any()) and not reads[name].entries

        found = jax.device_get(compiled(masks, point)(point))
        return {name: mask for name, mask in found.items() if is_idle(name, mask)}


def _is_array(value: Any) -> bool:
    is_number = isinstance(value, int | float | np.ndarray | jax.Array)
    return is_number and np.dtype(getattr(value, "dtype", float)).kind in "biuf"


def _fixed_parameters(sites: dict[str, Site], unset: set[str]) -> Iterator[Notice]:
    """``LocScaleReparam`` makes a ``param`` too, but its value changes no posterior."""
    names = [
        repr(name)
        for name, site in sites.items()
        if name in unset
        and site["type"] == "param"
        and jax.tree.leaves(site["value"])
        and f"{name.removesuffix('centered')}decentered" not in sites
    ]
    if names:
        yield Notice(
            "frozen_value",
            f"The numpyro.param {listing(names)} is not fitted, and stays at its first value. To "
            "fit it, give it a prior with numpyro.sample. To fix it, write the number, or set it "
            "with numpyro.handlers.substitute.",
        )


def _repeated_rows(sites: dict[str, Site]) -> Iterator[Notice]:
    """Find observations that lie across their plate, so that each counts once for every row."""
    for name, site in sites.items():
        if not (is_data(site) and site["cond_indep_stack"]):
            continue
        shape, batch = np.shape(site["value"]), site["fn"].batch_shape
        rows = shape[: len(shape) - site["fn"].event_dim]
        both = np.broadcast_shapes(rows, batch)
        across = [
            repr(plate.name)
            for plate in site["cond_indep_stack"]
            if len(rows) >= -plate.dim and rows[plate.dim] == 1 < plate.size
        ]
        if across and np.prod(both) > np.prod(batch):
            yield Notice(
                "outer_broadcast",
                f"The site {name!r} observes an array of shape {shape} in the plate "
                f"{listing(across)}, which gives it terms of shape {both}: each row counts many "
                "times. Flatten a column with .ravel(), or give each axis a plate.",
            )


def _weighted(sites: dict[str, Site]) -> Iterator[Notice]:
    def is_scaled(site: Site) -> bool:
        scale = site["scale"]
        return scale is not None and (is_traced(scale) or bool(np.any(np.not_equal(scale, 1))))

    if names := [repr(name) for name, site in sites.items() if is_data(site) and is_scaled(site)]:
        yield Notice(
            "partial_likelihood",
            f"handlers.scale weighs the likelihood of {listing(names)}. As in NumPyro's "
            "log_likelihood, each row is scored without its weight, and one copy of it is left "
            "out. If the weights count repeated rows, multiply loo.pointwise by them. Otherwise, "
            "compare fits that have no weights.",
        )

"""Inversion from a density alone."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jax.extend.core import concrete_or_error

from stochax._core.auditing.binding import Bound, bind
from stochax._core.auditing.logarithms import check_logarithm
from stochax._core.compiling.jaxprs import hoisted
from stochax._core.inputs.checks import check_number
from stochax._core.reporting.notices import Notice, issue
from stochax._core.reporting.words import or_float64
from stochax._core.trees.arrays import AnyArray, is_traced, is_transforming
from stochax._core.trees.records import record, replace, static
from stochax._core.trees.settings import usual_settings
from stochax.distributions._unit import Unit
from stochax.exact._functional import Functional, as_range, on_host, spread_over, tail_masses
from stochax.exact._lookup import Lookup
from stochax.exact._panels import refined
from stochax.exact._roots import as_root_of, each
from stochax.exact._survey import survey

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


@usual_settings()
def from_density(
    logdensity: Callable[..., Any],
    lower: Any = -np.inf,
    upper: Any = np.inf,
    *,
    args: tuple[Any, ...] = (),
    tolerance: float | None = None,
) -> "DensityLaw":
    """The univariate distribution with a density proportional to exp(``logdensity(x, *args)``).

    It is drawn by numerical inversion, from a table of its quantile function. The result has the
    methods ``sample``, ``log_prob``, ``cdf`` and ``quantile``, and two attributes. ``log_evidence``
    is the log of the density's integral. ``error`` estimates the largest |F(quantile(u)) − u|,
    which is called the error in u.

    Call this function outside ``jit`` and ``vmap``. The distribution then works inside them. Under
    ``grad``, all four methods have derivatives in ``args`` and in the limits.

    Args:
        lower, upper: The limits of the support, which may be infinite.
        tolerance: The error in u to aim for. A larger error gives a warning. The default is 1e-10,
            or 1e-5 in float32.

    >>> gamma = sx.exact.from_density(lambda x: 2 * jnp.log(x) - x, 0, np.inf)
    >>> round(float(gamma.quantile(0.5)), 8), bool(gamma.error < 1e-10)
    (2.67406031, True)
    """
    lower, upper = as_range(lower, upper)
    function = bind("logdensity", logdensity, lower, args)
    if tolerance is None:
        tolerance = 1e-10 if lower.dtype == np.float64 else 1e-5
    tolerance = check_number("tolerance", tolerance, 0, 0.1)
    if not is_transforming():
        return _tabulate(function, lower, upper, tolerance)

    closed = hoisted(function.scalar, jax.ShapeDtypeStruct((), lower.dtype))
    plain, low, high = jax.tree.map(_concrete, (closed, lower, upper))
    with eval_context():
        law = _tabulate(
            Bound("logdensity", lambda x: plain(x), (), function.notices), low, high, tolerance
        )
    issue(notices := tuple(_lost_slopes(law._sums, is_traced(lower), is_traced(upper))))
    return replace(law, _notices=law._notices + notices)._following(function, lower, upper)


def _lost_slopes(sums: "_Sums", *moves: bool) -> Iterator[Notice]:
    """A derivative in a limit is a difference of terms as large as the density beside it."""
    edges, below = sums.edges.astype(float), sums.below.astype(float)
    spread = np.ptp(edges[np.searchsorted(below, [0.25, 0.75])])
    for limit, moving in zip(edges[[0, -1]], moves, strict=True):
        masses = np.abs(below if limit == edges[0] else sums.above)[edges != limit]
        steepest = np.max(masses / np.abs(edges - limit)[edges != limit])
        if moving and steepest * spread * np.finfo(sums.edges.dtype).eps > 1e-3:
            yield Notice(
                "inexact",
                "The density has a pole at a limit that is being differentiated, so rounding "
                "spoils that derivative. Keep the limit at 0, and shift the draws afterwards.",
            )


def _concrete(leaf: AnyArray) -> np.ndarray:
    try:
        return np.asarray(concrete_or_error(None, leaf))
    except jax.errors.ConcretizationTypeError:
        raise TypeError(
            "from_density builds its table from actual numbers, so it cannot run under jit or "
            "vmap. Build the distribution outside and use it inside, or use sx.exact.from_cdf."
        ) from None


def _tabulate(function: Bound, lower: np.ndarray, upper: np.ndarray, tolerance: float) -> Any:
    dtype = lower.dtype

    def density(x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.exp(on_host(function, x) - rough.log_mass), posinf=0)

    path = spread_over(lower, upper)
    notices = [*check_logarithm("logdensity", path, on_host(function, path), function.notices)]
    with np.errstate(all="ignore"):
        rough = survey(lambda x: on_host(function, x), lower, upper)
        if not rough.beyond < 1:
            raise ValueError(
                "exp(logdensity) has no finite integral: it does not fall off toward a limit, or "
                "has too strong a pole there. Check its sign, that it is a logarithm, and the "
                "limits."
            )
        panels = refined(density, rough.edges, dtype, tolerance)
        lookup = Lookup.of(panels, dtype)
    total, spare = panels.mass.sum(), (0, max(len(lookup.keys) - len(panels.mass), 0))
    error = panels.error + rough.beyond / total + np.finfo(dtype).eps

    if not error <= tolerance:
        message = (
            f"The error in u is about {error:.1g}, above the tolerance of {tolerance:.1g}. The "
            f"density may be too narrow, noisy or singular for {dtype}. Move its peak or pole to "
            f"zero, drop large constants from it, raise tolerance{or_float64()}."
        )
        notices.append(Notice("inexact", message))
    if rough.invalid is not None:
        message = (
            f"logdensity is NaN at x = {rough.invalid:g}, and the density is taken as zero there. "
            "If that is right, exclude the region with lower and upper, or return -inf there."
        )
        notices.append(Notice("invalid_density", message))
    issue(notices)

    edges = np.pad(np.append(panels.start, panels.end[-1]), spare, "edge")
    masses = np.pad(panels.mass / total, spare)
    sums = jax.tree.map(lambda part: part.astype(dtype), _Sums(edges, *tail_masses(masses)))
    facts = dtype.type(error), dtype.type(rough.log_mass + np.log(total))
    return DensityLaw(*facts, function, lower, upper, lookup, sums, tuple(notices))


class _Sums(NamedTuple):
    """The edges of the panels, and the mass below and above each edge."""

    edges: AnyArray
    below: AnyArray
    above: AnyArray


@record
class DensityLaw(Functional):
    """What `from_density` returns."""

    error: AnyArray
    log_evidence: AnyArray
    _function: Bound
    _lower: AnyArray
    _upper: AnyArray
    _lookup: Lookup
    _sums: _Sums
    _notices: tuple[Notice, ...] = static()
    _moves: bool = static(default=False)
    __repr__ = Functional.__repr__

    def _headline(self) -> str:
        limits = f"[{self._lower}, {self._upper}]"
        return f"A distribution from a density on {limits}; error in u {self.error:.1g}."

    def _printable(self) -> bool:
        return not is_traced(self)

    def _log_prob(self, x: jax.Array) -> jax.Array:
        inside = each(self._function.scalar, x).astype(x.dtype) - self.log_evidence
        zero = (x < self._lower) | (x > self._upper) | (jnp.isnan(inside) & ~jnp.isnan(x))
        return jnp.where(zero, -jnp.inf, inside)

    def _integral(self, start: jax.Array, end: jax.Array) -> jax.Array:
        """The mass between two points of one panel, by Gauss-Legendre quadrature."""
        half = (end - start)[..., None] / 2
        logs = self._log_prob(start[..., None] + half * (1 + _NODES.astype(end.dtype)))
        values = jnp.exp(jnp.where(logs < jnp.inf, logs, -jnp.inf))
        return jnp.sum(half * _WEIGHTS.astype(end.dtype) * values, axis=-1)

    def _tail(self, x: jax.Array, lower: AnyArray) -> jax.Array:
        """F(x) if ``lower``, and otherwise F(x) − 1, each without cancellation."""
        edges, below, above = map(jnp.asarray, self._sums)
        panel = jnp.clip(jnp.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)
        edge = jnp.where(lower, panel, panel + 1)
        return jnp.where(lower, below[edge], -above[edge]) + self._integral(edges[edge], x)

    def _cdf(self, x: jax.Array) -> jax.Array:
        return jnp.clip(
            self._tail(jnp.clip(x, self._sums.edges[0], self._sums.edges[-1]), True), 0, 1
        )

    def _invert(self, unit: Unit) -> jax.Array:
        x = jnp.clip(self._lookup.at(unit), self._sums.edges[0], self._sums.edges[-1])
        if not self._moves:
            return x

        def root(x: jax.Array, lower: jax.Array, key: jax.Array) -> jax.Array:
            return as_root_of(lambda x: self._tail(x, lower) - key, x)

        return each(root, x, unit.lower, jnp.where(unit.lower, unit.below, -unit.above))

    def _quantile(self, below: jax.Array, above: jax.Array) -> jax.Array:
        x = super()._quantile(below, above)
        return jnp.where(below == 0, self._lower, jnp.where(above == 0, self._upper, x))

    def _following(self, function: Bound, lower: AnyArray, upper: AnyArray) -> "DensityLaw":
        """The same distribution with derivatives: its masses are summed from traced parameters.

        The panels move with the limits.
        """
        edges, (low, high) = self._sums.edges, np.isfinite([self._lower, self._upper])
        share = (edges - self._lower) / (self._upper - self._lower) if low and high else float(high)
        edges = edges + ((1 - share) * (lower - self._lower) if low else 0)
        edges = jnp.asarray(edges + (share * (upper - self._upper) if high else 0))
        law = replace(self, _function=function, _lower=lower, _upper=upper, _moves=True)
        masses = law._integral(edges[:-1], edges[1:])
        log_evidence = self.log_evidence + jnp.log(masses.sum())
        sums = _Sums(edges, *tail_masses(masses / masses.sum()))
        return replace(law, log_evidence=log_evidence, _sums=sums)

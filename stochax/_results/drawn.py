"""What any result made of draws can do, and the result of deriving quantities from one."""

import dataclasses
import html
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from stochax._core.inputs.labels import read_labels
from stochax._core.inputs.values import as_args
from stochax._core.reporting.display import Shown
from stochax._core.reporting.extras import optional
from stochax._core.reporting.notices import Notice, issue
from stochax._core.reporting.table import as_pandas
from stochax._core.reporting.words import counted, listing
from stochax._core.trees.arrays import Key, PyTree
from stochax._core.trees.labels import Labels
from stochax._model.model import Subject, argument_names
from stochax._results.draws import Draws
from stochax._results.export import to_arviz
from stochax._results.mapping import map_draws
from stochax._results.observables import Observable, observe
from stochax._results.summary import Summary, matching

_LARGE = 20
"""From so many megabytes on, deterministic values bring a hint."""


class Drawn(Shown):
    """A result that is a table of draws."""

    _summary: Summary | None = None

    def __init__(self, table: Draws, notices: Sequence[Notice], subject: Subject | None) -> None:
        self.draws: PyTree = table.points()
        self._shown, self._notices, self._subject = table, notices, subject

    def summary(
        self,
        level: float = 0.9,
        *,
        names: str | Sequence[str] | None = None,
        median: bool = False,
        hdi: bool = False,
    ) -> Summary:
        """A table of each scalar's mean, standard deviation, interval and convergence diagnostics.

        Args:
            level: The probability of the interval.
            names: Only these rows, in this order. ``"beta"`` stands for all of ``beta[...]``.
            median: Whether to add a column for the median.
            hdi: Whether the interval is the shortest one, of highest density, in place of the
                central one.
        """
        table = self._shown
        if level == 0.9 and names is None and not (median or hdi):
            summary = vars(self)["_summary"] = self._summary or table.summary()
            return summary
        places = None if names is None else np.array(matching(table.labels, names))
        return table.summary(level, places, median, hdi)

    def _overview(self) -> Summary:
        """The summary without any long arrays of deterministic values."""
        table = self._shown
        if not table.bulky:
            return self.summary()
        places = np.flatnonzero(~np.isin(table.layout.leaf_at(table.rows), table.bulky))
        return table.summary(places=places)

    def map(
        self,
        function: Callable[..., Any],
        *,
        args: tuple[Any, ...] = (),
        key: Key | int | None = None,
    ) -> PyTree:
        """Apply a JAX function to every draw, a batch at a time.

        Args:
            function: ``function(x, *args)``, or with a key ``function(key, x, *args)``.
            args: A tuple of data. A data frame is read by the columns and categories of the fit's.
            key: An integer or a JAX key, from which each draw gets one of its own.

        Returns:
            What the function returns, as NumPy arrays with the leading axes of ``draws``.

        >>> fit = sx.sample(lambda mean: -0.5 * mean**2, 0.0, key=0)
        >>> fit.map(lambda key, mean: mean + jax.random.normal(key, (5,)), key=1).shape
        (4, 1000, 5)
        """
        return map_draws(self._shown, function, args, key)

    def derive(
        self,
        function: Callable[..., Any],
        *,
        args: tuple[Any, ...] = (),
        key: Key | int | None = None,
        dims: Any = None,
        coords: Any = None,
    ) -> "Derived":
        """Apply a function to every draw, as `map` does, and return a result like this one.

        The new result prints, plots and exports as a fit does. Have the function return a dict, to
        give the quantities names. With a ``key``, it can simulate data for a posterior predictive
        check.

        ``dims`` and ``coords`` are as for `stochax.sample`, and this result's ``coords`` still
        apply. A quantity with the same name and shape as a parameter gets that parameter's
        ``dims``.

        >>> fit = sx.sample(lambda x: -0.5 * x**2, 0.0, key=0)
        >>> round(fit.derive(lambda x: {"square": x**2}).summary().row("square")["mean"])
        1
        """
        source, known = self._shown, self._shown.layout.labels
        values = map_draws(source, function, args := as_args(args, known.schemas), key)
        leaves = jax.tree.leaves(values)
        if not any(x.size for x in leaves) or any(x.dtype.kind not in "biuf" for x in leaves):
            raise ValueError(
                "There is nothing to summarise. function must return real numbers, and the result "
                "must have draws."
            )
        table = Draws.of(values, source.draws.ndim - 1)
        table.draws.flags.writeable, table.superchains = False, source.superchains
        shapes = table.layout.shapes_by_name
        alike = shapes.items() & source.layout.shapes_by_name.items()
        kept = {name: known.dims[name] for name, _ in alike if name in known.dims and name != "x"}
        labels = read_labels(dims, coords, shapes, Labels(kept, known.coords))
        table = table.labelled(dataclasses.replace(labels, schemas=known.schemas))
        names = argument_names(function, len(args), 1 + (key is not None))
        issue(own := list(_not_finite(table)))
        return Derived(table, [*self._notices, *own], Subject(None, args, names), key is not None)

    def observable(self, function: Callable[[PyTree], PyTree]) -> Observable:
        """A smooth function of the draws' means, with its Monte Carlo error.

        The error allows for the correlations between the means, and between the draws. To take the
        means of other quantities, `derive` those first.

        Args:
            function: ``function(means)``, where ``means`` has the structure of one draw. It returns
                real numbers, or any pytree of them.

        >>> fit = sx.sample(lambda x: -0.5 * x**2, 0.0, key=0)
        >>> powers = fit.derive(lambda x: {"second": x**2, "fourth": x**4})
        >>> kurtosis = powers.observable(lambda mean: mean["fourth"] / mean["second"] ** 2)
        >>> bool(abs(kurtosis.value - 3) < 4 * kurtosis.stderr < 1)
        True
        """
        return observe(self._shown, function, self._notices)

    def to_pandas(self) -> Any:
        """The draws as a ``DataFrame``, with a column for each entry and a row for each draw."""
        table, levels = self._shown, optional("pandas", "to_pandas").MultiIndex
        index = levels.from_product(map(range, table.by_chain.shape[:2]), names=["chain", "draw"])
        layout, flat = table.layout, table.draws.reshape(len(index), table.layout.size)
        kinds = [layout.dtypes[leaf] for leaf in layout.leaf_at(table.rows)]
        columns = zip(table.labels, table.rows, kinds, strict=True)
        return as_pandas(index, {name: flat[:, k].astype(kind) for name, k, kind in columns})

    def _table(self, as_markup: bool) -> str:
        if not self._shown.draws.size:
            return ""
        summary, table = self._overview(), self._shown
        note = ""
        if table.bulky:
            size = sum(table.layout.sizes[k] for k in table.bulky) * table.by_chain[..., 0].size
            names = listing(table.layout.names[k] for k in table.bulky)
            note = f"This table leaves out the deterministic {names}; summary() has all."
            if (megabytes := size * table.draws.itemsize / 1e6) > _LARGE:
                note += f" Those take {megabytes:,.0f} MB, which `keep` would save."
        if as_markup:
            return summary._repr_html_() + f"<p>{html.escape(note)}</p>" * bool(note)
        return "\n".join(filter(None, [repr(summary), note]))


class Derived(Drawn):
    """Quantities computed from each draw of a fit. Print it, or pass it to `stochax.plot`.

    Attributes:
        draws: Read-only NumPy arrays in the structure that the function returned, with the
            leading axes of the fit's own.
        warnings: The fit's warnings, and one more if a quantity is NaN or infinite.
    """

    def __init__(
        self,
        table: Draws,
        notices: Sequence[Notice],
        subject: Subject,
        simulated: bool,
        prior: bool = False,
    ) -> None:
        super().__init__(table, notices, subject)
        self._simulated = simulated
        self._group = "prior_predictive" if prior else "posterior_predictive"

    def to_arviz(self) -> Any:
        """Export to ArviZ, as a fit does.

        Values that were simulated with a key are also in the group ``posterior_predictive``.
        """
        names = [self._group.partition("_")[0], *[self._group] * self._simulated]
        return to_arviz(dict.fromkeys(names, self._shown), self._shown, self._subject, False)

    def _headline(self) -> str:
        chains, length, _ = self._shown.by_chain.shape
        verb = "Simulated" if self._simulated else "Derived"
        of = f"{counted(chains, 'chain')} of " * (self._shown.draws.ndim == 3)
        return f"{verb} from {of}{counted(length, 'draw')}."

    def __reduce__(self) -> tuple[Any, ...]:
        """The function's data are left out of a pickle."""
        table = self._shown
        parts = table.points(), table.draws.ndim - 1, table.superchains, table.layout.labels
        return _unpickled, (*parts, self._notices, self._simulated)


def _unpickled(
    points: PyTree, axes: int, superchains: int, labels: Labels, notices: Any, simulated: bool
) -> Derived:
    table = Draws.of(points, axes).labelled(labels)
    table.superchains = superchains
    return Derived(table, notices, Subject(), simulated)


def _not_finite(table: Draws) -> Any:
    if (entries := np.flatnonzero(~np.isfinite(table.by_chain).all((0, 1)))).size:
        names = listing(map(table.layout.label, entries.tolist()))
        yield Notice(
            "not_finite",
            f"The function gave NaN or infinity for {names}, at some draws. Look for a logarithm "
            "or a root of a negative number, or NaN in the data.",
        )

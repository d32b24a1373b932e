"""What cross-validation leaves out: terms that are no observation, and data that are in no term."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import listing
from stochax._core.trees.arrays import PyTree
from stochax._model.dependence import dependence
from stochax._model.model import Subject
from stochax._results.draws import Draws
from stochax._results.mapping import map_draws
from stochax._results.pointwise import pointwise

_PRIOR_SIZE = 3
"""About the most that a prior adds to the log-density, or takes from it, for each parameter."""


def padding(table: Draws, scorer: Any, args: PyTree, zero: np.ndarray) -> np.ndarray:
    """Which of the terms that are ``zero`` at every draw are masked.

    A real observation can be so well predicted that its term rounds to zero, but not at points far
    from the draws.
    """
    if not zero.any():
        return zero
    far = dataclasses.replace(table, draws=np.outer([1e-3, -1, 10], table.by_chain[0, 0]))
    far.draws = far.draws.astype(table.draws.dtype)
    terms = np.concatenate([x[0] for x in pointwise(far, scorer, args)], 1)
    return zero & ~(np.isfinite(terms) & (terms != 0)).any(0)


def data_in_potentials(table: Draws, subject: Subject) -> Iterator[Notice]:
    """Warn of potentials that may be likelihoods: they hold data, or are too large for a prior."""

    def potentials(p: PyTree) -> dict[str, jax.Array]:
        return subject.at(p).potentials

    if not subject.observed or not (reads := dependence(potentials, table.layout.zeros())):
        return
    some = dataclasses.replace(table, draws=table.by_chain[:, -8:])
    suspects = [
        repr(name)
        for name, terms in map_draws(some, potentials, (), None, audited=False).items()
        if reads[name].has_data
        or terms[0, 0].size > max(reads[name].entries, 1)
        or abs(terms.mean((0, 1)).sum()) > _PRIOR_SIZE * (1 + reads[name].entries)
    ]
    if suspects:
        yield Notice(
            "partial_likelihood",
            f"The potential or factor {listing(suspects)} seems to hold data, but only observed "
            "variables are scored. If it is a likelihood, as of censored rows, write it as an "
            "observed variable: see pm.Censored, or NumPyro's RightCensoredDistribution. If it is "
            "a prior, the result is right.",
        )


def given_indicators(table: Draws, rows: int) -> Iterator[Notice]:
    """Warn of integers that a user's own method has moved, if the rows have about one each."""
    layout = table.layout
    own = [
        layout.names[k]
        for k, dtype in enumerate(layout.dtypes)
        if dtype.kind != "f" and k not in table.derived and layout.sizes[k] > max(rows / 10, 2)
    ]
    if own:
        yield Notice(
            "given_indicators",
            f"Each row is scored given its own entry of {listing(own)}, so the elpd may be far too "
            "high. Declare that with sx.constraints.one_of and leave out `method`, so that it is "
            "summed out.",
        )

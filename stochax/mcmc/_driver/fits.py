"""The result of `sample` on many data sets."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np

from stochax._core.reporting.display import Shown
from stochax._core.reporting.notices import Notice
from stochax._core.reporting.words import counted, listing
from stochax._core.trees.arrays import PyTree, take
from stochax.mcmc._driver.result import Fit
from stochax.mcmc._judging.verdict import passes


class Fits(Shown):
    """A `Fit` for each data set of an `Each`: ``fits[i]``, or ``for fit in fits``.

    The fit of a data set that failed has no draws, and a warning that says why. In the stacked
    arrays below, missing values are NaN, or zero in arrays of integers. With `Until`, all runs that
    converge are made equally long, and those arrays end where they do.

    Attributes:
        draws: Arrays in the start's structure, with leading axes (data set, chain, draw).
        stats: Arrays with axes (data set, chain, draw).
        converged: For each data set, whether its convergence checks passed.
        reduced: What ``reduce`` returned, with a leading axis for the data sets.
        warnings: One warning for each code that any fit has. Its message names the data sets.
        flagged: For each of those codes, the indices of the data sets.
    """

    def __init__(self, count: int, reduces: bool) -> None:
        self.reduced: PyTree = None
        self._count = count
        self._fits: list[Any] | None = None if reduces else [None] * count
        self.converged = np.zeros(count, bool)
        self._added = np.zeros(count, bool)
        self._found: dict[int, dict[str, str]] = {}

    def _add(self, index: int, fit: Fit, reduced: PyTree = None) -> None:
        if self._fits is not None:
            self._fits[index] = fit
        if reduced is not None:
            _check_alike(self.reduced, reduced)
            self.reduced = _placed(self.reduced, self._count, index, reduced)
        self._found.pop(index, None)
        if fit.warnings:
            self._found[index] = {notice.code: notice.message for notice in fit.warnings}
        self.converged[index] = fit.converged
        self._added[index] = True

    @property
    def flagged(self) -> dict[str, np.ndarray]:
        codes, indices = sorted(set().union(*self._found.values())), sorted(self._found)
        return {code: np.array([k for k in indices if code in self._found[k]]) for code in codes}

    @property
    def _notices(self) -> list[Notice]:
        def notice(code: str, indices: np.ndarray) -> Notice:
            first, message = indices[0], self._found[indices[0]][code]
            share = f"{len(indices):,} of {counted(self._count, 'data set')}"
            return Notice(code, f"In {share} ({listing(indices, limit=10)}). In {first}: {message}")

        return [notice(*pair) for pair in self.flagged.items()]

    @functools.cached_property
    def draws(self) -> PyTree:
        return self._stacked(lambda fit: fit.draws)

    @functools.cached_property
    def stats(self) -> dict[str, np.ndarray]:
        return self._stacked(lambda fit: fit.stats)

    def _stacked(self, part: Callable[[Fit], PyTree]) -> PyTree:
        drawn = {index: fit for index, fit in enumerate(self) if fit._report.draws} or {0: self[0]}
        stacked = None
        span = np.s_[:, : min(self._lengths, default=None)]
        for index in sorted(drawn, key=lambda index: -drawn[index]._report.draws):
            stacked = _placed(stacked, self._count, index, take(part(drawn[index]), span))
        return stacked

    @property
    def _lengths(self) -> list[int]:
        """The draws in a chain of each run that has converged."""
        return [self[index]._report.draws for index in np.flatnonzero(self.converged)]

    def _kept(self) -> list[Fit]:
        if self._fits is None:
            raise ValueError(
                "With `reduce`, the fits are not kept, and .reduced has what `reduce` returned. "
                "Have that function return more, or leave it out."
            )
        return self._fits

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = super().__deepcopy__(memo)
        twin._fits = copy.deepcopy(self._fits, memo)
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release knew each code's data sets, and one message."""
        vars(self).update(state)
        if "_found" not in state:
            self._found, self.converged = {}, self._added.copy()
            for code, indices in vars(self).pop("_indices").items():
                notice = Notice(code, state["_examples"][code][1])
                self.converged[list(indices)] &= passes([notice])
                for index in indices:
                    self._found.setdefault(index, {})[code] = notice.message

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        return self._kept()[index]

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._kept())

    def _headline(self) -> str:
        doubtful = len(self._found)
        where = "Print fits[i] for one." if self._fits else "Their reductions are in .reduced."
        return f"Fits of {counted(self._count, 'data set')}, {doubtful:,} with warnings. {where}"


def _check_alike(stacked: PyTree, reduced: PyTree) -> None:
    if any(np.asarray(leaf).dtype.kind not in "biufc" for leaf in jax.tree.leaves(reduced)):
        raise TypeError(
            f"reduce must return numbers or arrays, or a pytree of them; got {reduced!r:.60}."
        )
    shapes = jax.tree.map(np.shape, reduced)
    if stacked is not None and shapes != (usual := jax.tree.map(lambda x: x.shape[1:], stacked)):
        raise ValueError(f"reduce must always return the same shapes; got {shapes} after {usual}.")


def _placed(stacked: PyTree, count: int, index: int, value: PyTree) -> PyTree:
    """Write one data set's arrays into the stacked ones, which are allocated on the first call."""

    def blank(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return np.full((count, *leaf.shape), np.nan if leaf.dtype.kind in "fc" else 0, leaf.dtype)

    def put(whole: np.ndarray, leaf: Any) -> np.ndarray:
        whole = whole.astype(np.promote_types(whole.dtype, np.asarray(leaf).dtype), copy=False)
        place: tuple[Any, ...] = (index, *map(slice, np.shape(leaf)))
        whole[place] = leaf
        return whole

    return jax.tree.map(put, jax.tree.map(blank, value) if stacked is None else stacked, value)

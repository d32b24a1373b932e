"""The diagnostics as users call them: checked input, any trailing shape, any pytree."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from stochax._core.inputs.checks import check_count
from stochax._core.inputs.values import as_arrays, describe_path
from stochax._core.reporting.words import suggest
from stochax._core.trees.arrays import PyTree, is_traced
from stochax.diagnostics._blocks import map_blocks
from stochax.diagnostics._lags import autocovariance, power_spectrum
from stochax.diagnostics._series import Series
from stochax.diagnostics._starts import design_effect


def ess(
    draws: PyTree, kind: Literal["bulk", "tail", "mean"] = "bulk", *, superchains: int | None = None
) -> Any:
    """The effective sample size: how many independent draws would be as informative.

    Args:
        draws: With axes (chain, draw, ...). The result is NaN if any draw is not finite, or if
            there are fewer than eight chains and each has fewer than four draws.
        kind: ``"bulk"`` is computed on ranks, and describes the centre of the distribution.
            ``"tail"`` is the smaller of the sizes for the 5% and the 95% quantile. ``"mean"`` is
            computed on the values themselves.
        superchains: If groups of chains shared a start, their number, as for `nested_rhat`. The
            size falls if the groups differ by more than chance.

    >>> independent = np.random.default_rng(0).normal(size=(4, 1000))
    >>> bool(3500 < sx.diagnostics.ess(independent) < 4500)
    True
    """
    kinds = {"bulk": Series.bulk_ess, "tail": Series.tail_ess, "mean": Series.mean_ess}
    if kind not in kinds:
        raise ValueError(f"kind={kind!r} is unknown. {suggest(str(kind), kinds)}")
    sizes = _estimate(lambda block: kinds[kind](Series(block)), draws)
    return _allowing_for(superchains, draws, sizes, power=-1)


def rhat(draws: PyTree) -> Any:
    """Rank-normalised split R-hat. It is near 1 where the chains agree, and NaN for one chain.

    >>> apart = np.random.default_rng(0).normal(size=(2, 1000)) + [[0], [3]]
    >>> bool(sx.diagnostics.rhat(apart) > 1.5)
    True
    """

    def estimator(block: np.ndarray) -> np.ndarray:
        return Series(block).rhat() if block.shape[1] > 1 else np.full(len(block), np.nan)

    return _estimate(estimator, draws)


def nested_rhat(draws: PyTree, superchains: int) -> Any:
    """Nested R-hat, for many short chains (Margossian and others, 2024). It is rank-normalised.

    It compares superchains: groups of chains that all had the same start.

    Args:
        draws: With axes (chain, draw, ...). One draw for each chain is enough.
        superchains: The number of groups. They are of equal size, and each consists of consecutive
            chains.
    """
    superchains = check_count("superchains", superchains, minimum=2)

    def estimator(block: np.ndarray) -> np.ndarray:
        if block.shape[1] % superchains or block.shape[1] == superchains:
            raise ValueError(
                f"superchains={superchains} must divide the {block.shape[1]} chains into equal "
                "groups of two or more."
            )
        return Series(block).nested_rhat(superchains)

    return _estimate(estimator, draws)


def mcse(draws: PyTree, *, superchains: int | None = None) -> Any:
    """The Monte Carlo standard error of the mean. It is infinite where a chain never moves.

    The arguments are those of `ess`.
    """
    errors = _estimate(lambda block: Series(block).mcse(), draws)
    return _allowing_for(superchains, draws, errors, power=0.5)


def autocorrelation_time(draws: PyTree) -> Any:
    """The integrated autocorrelation time τ = 1 + 2·Σρ(lag), in draws.

    In a long run, τ draws are worth one independent draw. Much of the physics literature calls half
    of this τ_int. It is NaN if the chains are too short for their autocorrelation to die away.

    >>> noise = np.random.default_rng(0).normal(size=(1000, 101))
    >>> round(float(sx.diagnostics.autocorrelation_time(noise[:, 1:] + noise[:, :-1])), 1)
    2.0
    """
    return _estimate(lambda block: Series(block).autocorrelation_time(), draws)


def autocorrelation(draws: PyTree, *, corrected: bool = False) -> Any:
    """The autocorrelation of each chain, with axes (chain, lag, ...).

    Args:
        draws: With axes (chain, draw, ...).
        corrected: Whether to multiply by N/(N − lag), for chains of N draws. This removes the bias
            toward zero, and adds noise at long lags.
    """

    def estimator(block: np.ndarray) -> np.ndarray:
        length = block.shape[2]
        covariance = autocovariance(power_spectrum(block - block.mean(2, keepdims=True)), length)
        if corrected:
            covariance *= length / np.arange(length, 0, -1)
        return covariance / covariance[:, :, :1]

    return _estimate(estimator, draws)


def bfmi(energy: PyTree) -> Any:
    """Each chain's energy Bayesian fraction of missing information, from ``stats["energy"]``.

    A value below about 0.3 means that new momenta change the energy too little, so the chain
    explores the range of energies slowly.
    """
    return _estimate(lambda block: Series(block).bfmi(), energy, name="energy")


def _allowing_for(superchains: int | None, draws: PyTree, found: PyTree, power: float) -> PyTree:
    """What was ``found`` for independent chains, times a power of the `design_effect`."""
    if superchains is None:
        return found
    count = check_count("superchains", superchains, minimum=2)

    def scaled(value: Any, means: np.ndarray) -> Any:
        if len(means) < 2 * count:
            raise ValueError(f"superchains={count} needs {2 * count} chains; got {len(means)}.")
        effect = design_effect(means.reshape(len(means), -1), count)
        return value * effect.reshape(means.shape[1:]) ** power

    return jax.tree.map(scaled, found, _estimate(lambda block: block.mean(2), draws))


def _estimate(
    estimator: Callable[[np.ndarray], np.ndarray], draws: PyTree, name: str = "draws"
) -> PyTree:
    if is_traced(draws):
        raise TypeError(
            f"{name} is traced, and diagnostics run on the host. Call them outside jit."
        )

    def on_leaf(path: tuple[Any, ...], leaf: Any) -> Any:
        array = np.asarray(leaf)
        if np.iscomplexobj(array):
            raise TypeError(
                f"{describe_path(name, path)} is complex. Pass .real and .imag in turn."
            )
        if array.ndim < 2 or 0 in array.shape[:2]:
            raise ValueError(
                f"{describe_path(name, path)} must have axes (chain, draw, ...), neither of them "
                f"empty; got shape {array.shape}. For one chain, pass {name}[None]."
            )
        values = map_blocks(estimator, array.reshape(*array.shape[:2], -1))
        return np.moveaxis(values, 0, -1).reshape(values.shape[1:] + array.shape[2:])[()]

    return jax.tree.map_with_path(on_leaf, as_arrays(name, draws))

"""A statistical test that a kernel leaves its target distribution invariant."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stochax._core.inputs.checks import check_count
from stochax._core.inputs.keys import as_key, seed_from
from stochax._core.inputs.values import as_args
from stochax._core.reporting.display import Shown
from stochax._core.reporting.notices import Notice, issue
from stochax._core.trees.arrays import Key, PyTree
from stochax._core.trees.settings import usual_settings
from stochax._model.target import Target, checked_logdensity
from stochax.mcmc._kernel import Kernel, check_kernel
from stochax.mcmc._scan import advance
from stochax.mcmc._starts import PerChain, read_starts

_FALSE_ALARMS = 1e-4
_MIN_DRAWS, _MIN_MOVED = 1000, 0.05
_LEVELS = [0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99]


@dataclasses.dataclass(frozen=True)
class KernelCheck(Shown):
    """The result of `check_invariance`. It is true if the kernel passed.

    Attributes:
        p_value: For a correct kernel, it is below any α with probability at most α.
        moved: The share of the draws that the kernel moved.
        warnings: Why it failed, if it did.
    """

    p_value: float
    moved: float
    _notices: list[Notice]
    __repr__ = Shown.__repr__

    def __bool__(self) -> bool:
        return not self.warnings

    def _headline(self) -> str:
        verdict = "passed" if self else "failed"
        return f"The kernel {verdict}: p = {self.p_value:.2g}; {self.moved:.0%} of the draws moved."


@usual_settings()
def check_invariance(
    kernel: Kernel,
    logdensity: Callable[..., Any] | None,
    draws: PyTree,
    *,
    key: Key | int,
    args: tuple[Any, ...] = (),
    constraints: PyTree = None,
    steps: int = 5,
) -> KernelCheck:
    """Test that a kernel leaves its target distribution invariant.

    The kernel takes a few steps from exact draws of the target. If it is correct, as many draws
    cross any threshold upward as downward. This is tested at nine quantiles of each coordinate, of
    the sum of each two neighbouring coordinates, and of the log-density.

    A correct kernel fails about once in 10,000 tests. For a sensitive test, use a skewed target and
    tens of thousands of draws.

    Args:
        kernel: A kernel with all its settings given.
        logdensity: The target, as for `stochax.sample`; so are ``args`` and ``constraints``.
        draws: Independent, exact draws from the target, along a leading axis.
        key: An integer or a JAX key.
        steps: How many steps to take from each draw.

    >>> exact = np.random.default_rng(0).gumbel(size=20_000)
    >>> def gumbel(x):
    ...     return -x - jnp.exp(-x)
    >>> bool(sx.mcmc.check_invariance(sx.mcmc.MALA(1.0), gumbel, exact, key=0))
    True
    """
    check_kernel("kernel", kernel)
    if kernel._has_replicas:
        raise TypeError(
            "ParallelTempering has replicas at other temperatures, which draws of the target "
            "cannot start. Check its inner kernel instead."
        )
    args, steps = as_args(args), check_count("steps", steps)
    space, before = read_starts(PerChain(draws), constraints, kernel, args, name="draws")
    if len(before) < _MIN_DRAWS:
        raise ValueError(
            f"draws must hold at least {_MIN_DRAWS:,} along its leading axis; got {len(before)}."
        )
    before = space.completed(before, np.random.default_rng(seed_from(key)))
    target = Target._on(space, checked_logdensity(logdensity, args), args)

    def run(key: Key, position: jax.Array) -> tuple[Any, Any]:
        first = kernel.init(position, target)
        last, _ = advance(kernel, key, first, target, steps)
        return (first.position, first.logdensity), (last.position, last.logdensity)

    keys = jax.random.split(as_key(key), len(before))
    start, end = jax.device_get(jax.jit(jax.vmap(run))(keys, before))
    spread = np.where(np.ptp(before, axis=0) > 0, before.std(0), 1)
    p_value = _crossing_test(_features(start, spread), _features(end, spread))
    moved = float((start[0] != end[0]).any(1).mean())

    notices = []
    if not p_value > _FALSE_ALARMS:
        advice = "Check its acceptance ratio, and that the draws are exact."
        notices.append(
            Notice("not_invariant", f"The kernel changed the draws' distribution. {advice}")
        )
    if moved < _MIN_MOVED:
        advice = "Shorten its steps, or raise `steps`."
        notices.append(
            Notice("stuck_chain", f"The kernel moved too few draws to be judged. {advice}")
        )
    issue(notices)
    return KernelCheck(p_value, moved, notices)


def _features(points: Any, spread: np.ndarray) -> np.ndarray:
    positions, logdensity = points
    scaled = positions / spread
    return np.column_stack([scaled, scaled[:, 1:] + scaled[:, :-1], logdensity])


def _crossing_test(before: np.ndarray, after: np.ndarray) -> float:
    """The smallest p-value of McNemar's exact tests, times their number."""
    from scipy.special import bdtr

    smallest = 1.0
    for threshold in np.quantile(before, _LEVELS, axis=0, method="nearest"):
        was_below, is_below = before <= threshold, after <= threshold
        up, down = (was_below & ~is_below).sum(0), (~was_below & is_below).sum(0)
        smallest = min(smallest, 2 * bdtr(np.minimum(up, down), up + down, 0.5).min())
    return float(min(1, smallest * len(_LEVELS) * before.shape[1]))

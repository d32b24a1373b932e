"""Read a start and constraints that hold discrete parameters."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stochax._core.inputs.values import as_point
from stochax._core.trees.arrays import PyTree, take
from stochax._core.trees.layout import Layout
from stochax._model.model import Subject
from stochax._model.space import Space, rules_of
from stochax.constraints._discrete import Discrete
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._kernels.discrete import Sweep
from stochax.mcmc._reduction import Reduction
from stochax.mcmc._starts import PerChain, read_starts


def read_discrete(
    logdensity: Callable[..., Any],
    init: PyTree,
    constraints: PyTree,
    args: tuple[Any, ...],
    method: Kernel | None,
    varies: tuple[bool, ...] | None,
) -> tuple[Reduction, Subject, Space, np.ndarray]:
    """The reduced model, and the space and the starts of its chains."""
    axes = int(isinstance(init, PerChain))
    written = init.positions if axes else init
    given = as_point("init", written, discrete=True)
    rules = rules_of("init", Layout.of(given), constraints)
    flags = [isinstance(rule, Discrete) for rule in rules]

    def first(points: PyTree) -> PyTree:
        """One point, whose discrete leaves have the dtype of their values."""
        leaves, structure = jax.tree.flatten(take(points, np.s_[0, ...]) if axes else points)
        pairs = zip(leaves, rules, strict=True)
        typed = (
            x.astype(rule.typed.dtype) if isinstance(rule, Discrete) else x for x, rule in pairs
        )
        return jax.tree.unflatten(structure, typed)

    keeps = np.array(method._keeps_integers(first(given), args) if method else False)
    steered = bool(np.any(keeps & flags))
    given = as_point("init", written, (keeps & steered | flags).tolist())
    reduction = Reduction(logdensity, point := first(given), rules, args, varies, steered)
    start = reduction.reduced(given, axes)
    start = PerChain(start) if axes else start
    space, starts = read_starts(start, reduction.real_constraints(), Sweep(()), args)
    subject = Subject.of(logdensity, Layout.of(point).zeros(), args)
    return reduction, subject._replace(reduction=reduction), space, starts

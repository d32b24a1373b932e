"""The names under which the current format stores a run. docs/saved-format.md says what each means.

Each table maps a stored name, which never changes, to the attribute that now holds it. An empty
name adds no level to the path.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from stochax._conditional.arms import Arms
from stochax._conditional.basis import Basis
from stochax._conditional.laplace import Laplace
from stochax._conditional.marginal import Marginal
from stochax._conditional.mixture import Mixture
from stochax._conditional.precision import Structure
from stochax._core.compiling.cache import is_ours
from stochax._core.reporting.notices import Notice
from stochax._core.trees.arrays import cast_like
from stochax._core.trees.records import replace
from stochax._geometry.bijection import Composed
from stochax._geometry.coupling import Coupling, Curves, Rotation
from stochax._geometry.linear import Dense, LowRank
from stochax._geometry.tails import Tails
from stochax._model.space import Space
from stochax._model.target import Point
from stochax._sparse.cholesky import Sparsity
from stochax.mcmc._judging.report import Report
from stochax.mcmc._kernel import Kernel, State
from stochax.mcmc._kernels.batched import BatchedLaplace, Queue
from stochax.mcmc._kernels.cycle import Cycle
from stochax.mcmc._kernels.fitted import FittedProposals
from stochax.mcmc._kernels.hmc import HMC, Move
from stochax.mcmc._kernels.jumping import JumpingNUTS
from stochax.mcmc._kernels.langevin import Clock
from stochax.mcmc._kernels.laplace import NestedLaplace
from stochax.mcmc._kernels.microcanonical import Flight, Microcanonical
from stochax.mcmc._kernels.tempering import ParallelTempering, Replicas
from stochax.mcmc._warmup.adaptive import Adaptive
from stochax.mcmc._warmup.goal import Goal
from stochax.mcmc._warmup.schedule import Schedule
from stochax.mcmc._warmup.step_size import StepSize
from stochax.mcmc._warmup.transition import Adaptation
from stochax.mcmc._warmup.tuned import Tuned, Tuning
from stochax.mcmc._warmup.tuned_blocks import TunedBlocks
from stochax.mcmc._warmup.tuned_ladder import TunedLadder


def _same(names: str) -> dict[str, str]:
    return {name: name for name in names.split()}


_ARRAYS: dict[type, dict[str, str]] = {
    # The states of chains.
    Point: _same("position logdensity gradient"),
    State: _same("point memory"),
    Tuning: _same("step_size divergences inner whole"),
    StepSize: _same("log_size error reversals"),
    Move: _same("jump step_size share"),
    Flight: _same("jump phase"),
    Clock: _same("count step_size anchor"),
    Replicas: _same("states trips parity round_trips"),
    # What warm-up has learned. The settings that the user gave come from the call.
    Adaptive: {"": "kernel"},
    Tuned: {"": "kernel"} | _same("metric log_size goal gain max_gradients"),
    TunedBlocks: {"": "kernel"},
    TunedLadder: {"": "kernel"} | _same("sweeps ceiling peak"),
    Goal: _same("acceptance ceiling divergence"),
    Dense: _same("centre matrix") | {"inverse": "undo"},
    LowRank: _same("centre scale directions gains used"),
    HMC: {"length": "_length"},
    Microcanonical: {"length": "_length"},
    Cycle: {"blocks": "_moves"},
    ParallelTempering: {"rungs": "kernel", "temperatures": "temperatures", "swapping": "_swapping"},
    Adaptation: _same("levels moved earlier"),
    # The Laplace approximation.
    NestedLaplace: _same("laplace marginal arms rounds"),
    Laplace: _same("structure held anchor slopes reach tolerance"),
    Structure: _same("effects sparsity probes basis"),
    Basis: _same("origin probe reader matrices"),
    Sparsity: _same("colours sources updates links core"),
    Marginal: _same("tails linear"),
    Mixture: _same("shares centres roots undo"),
    # Proposals from a fitted law.
    JumpingNUTS: _same("mixture modes"),
    BatchedLaplace: _same("law"),
    FittedProposals: _same("proposal moves"),
    Queue: _same("positions logdensities left"),
    # Learned coordinates.
    Coupling: _same("curves parents origins centres constants slopes"),
    Curves: _same("entries origins slopes offsets"),
    Tails: _same("entries centre width above below"),
    Rotation: _same("entries linear log_det"),
}

_FACTS: dict[type, dict[str, str]] = {
    Schedule: _same("total stride steps searches fits polishes restarts informed"),
    Adaptation: _same(
        "movable learns spaces settled converged strain looks looked_at plainly refine slow "
        "spacing done modes modes_left rough"
    ),
    Notice: _same("code message"),
    Report: _same(
        "draws requested partial method execution num_warmup num_gradients num_evaluations remarks "
        "modes"
    ),
}


_LATER = ("/own/", "warmup/earlier", "kernel/arms/", "kernel/modes", "structure/basis/")
"""Parts of the paths that earlier formats lack. Such an array keeps its first value."""

_BLANK: Any = np.zeros(0)
_PARTS: dict[str, Any] = {
    "coupling": Coupling(Curves(*[_BLANK] * 4), *[_BLANK] * 5),
    "tails": Tails(*[_BLANK] * 5),
    "rotation": Rotation(_BLANK, Dense(*[_BLANK] * 3), _BLANK),
}


def kinds_of(coordinates: Composed) -> list[str]:
    """The name of each part, from which `coordinates_from` knows what to read."""
    names = {type(blank): name for name, blank in _PARTS.items()}
    return [names[type(part)] for part in coordinates.parts]


def coordinates_from(kinds: list[str], arrays: dict[str, Any]) -> Composed:
    blanks = tuple(_PARTS[kind] for kind in kinds)
    return Composed(_mapped(lambda path, _: arrays[path], "coordinates", blanks))


def method_from(arrays: dict[str, Any], space: Space) -> Kernel | None:
    """The kernel that warm-up made, if it made one. Its arrays have shapes that no call tells."""
    if "kernel/mixture/shares" in arrays:
        each_its_own = np.arange(len(arrays["kernel/mixture/shares"]), dtype=np.int32)
        return _mapped(arrays.get, "kernel", JumpingNUTS(Mixture(*[_BLANK] * 4), each_its_own))
    if "kernel/moves" in arrays:
        return _mapped(arrays.get, "kernel", FittedProposals(Mixture(*[_BLANK] * 4), _BLANK))
    if "kernel/law/centre" in arrays:
        return _mapped(lambda path, _: arrays[path], "kernel", BatchedLaplace(Dense(*[_BLANK] * 3)))
    if (colours := arrays.get("kernel/laplace/structure/sparsity/colours")) is None:
        return None
    fields: Any = *[_BLANK] * 5, int(colours.max()) + 1
    structure = Structure(_BLANK, Sparsity(*fields), _BLANK, Basis.none())
    blanks = Laplace(structure, *[_BLANK] * 5), Marginal(_PARTS["tails"], Dense(*[_BLANK] * 3))
    arms = Arms.none(len(arrays["kernel/laplace/held"]))
    laplace, marginal, arms, rounds = (
        _mapped(arrays.get, f"kernel/{name}", blank)
        for name, blank in zip(_ARRAYS[NestedLaplace], (*blanks, arms, _BLANK), strict=True)
    )
    return NestedLaplace.of(space, laplace, marginal, arms, rounds)


def arrays_of(name: str, node: Any) -> dict[str, Any]:
    """All that is stored of a kernel or a state, by its path below ``name``."""
    arrays: dict[str, Any] = {}
    _mapped(arrays.setdefault, name, node)
    return arrays


def restored(name: str, like: Any, arrays: dict[str, Any]) -> Any:
    """``like``, with the stored arrays in place of its own.

    One that is missing, or has another shape, is a KeyError.
    """

    def stored(path: str, leaf: Any) -> Any:
        if path not in arrays and any(part in path for part in _LATER):
            return leaf
        if np.shape(arrays[path]) != np.shape(leaf):
            raise KeyError(f"{path} of shape {np.shape(leaf)}")
        return cast_like(leaf, arrays[path])

    return _mapped(stored, name, like)


def facts_of(record: Any) -> dict[str, Any]:
    """The fields of a record that are stored as JSON."""
    return {name: getattr(record, field) for name, field in _FACTS[type(record)].items()}


def fields_from(kind: type, facts: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `facts_of`, as arguments for the class. What is absent keeps its default."""
    return {field: facts[name] for name, field in _FACTS[kind].items() if name in facts}


def _mapped(function: Callable[[str, Any], Any], path: str, node: Any) -> Any:
    """The node, with ``function(path, array)`` in place of each array that is stored."""
    if type(node) is tuple:
        return tuple(_mapped(function, f"{path}/{k}", item) for k, item in enumerate(node))
    table = next((_ARRAYS[kind] for kind in type(node).__mro__ if kind in _ARRAYS), None)
    if table is not None:
        fields = {
            field: _mapped(function, f"{path}/{name}".rstrip("/"), getattr(node, field))
            for name, field in table.items()
        }
        return node._replace(**fields) if hasattr(node, "_replace") else replace(node, **fields)
    if isinstance(node, Kernel) or callable(node):
        if is_ours(type(node)):
            return node
        path += "/own"

    def leaf(keys: Any, array: Any) -> Any:  # the user's own classes go by their own names
        below = jax.tree_util.keystr(keys, simple=True, separator="/")
        return function(f"{path}/{below}" if keys else path, array)

    return jax.tree.map_with_path(leaf, node)

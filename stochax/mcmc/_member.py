"""What a kernel says about itself, so that no other code needs to test its type."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from stochax._core.compiling.cache import is_ours
from stochax._core.trees.arrays import AnyArray, Key, PyTree
from stochax._model.space import Space
from stochax._model.target import Target


class Member:
    """A kernel, or a Gibbs update. The defaults suit a kernel that moves any real vector."""

    _has_replicas: ClassVar[bool] = False
    """Whether its state holds points at other temperatures, which carry it between modes."""
    _is_exact: ClassVar[bool] = True
    """Whether it leaves its target exactly invariant."""
    _is_hamiltonian: ClassVar[bool] = False
    """Whether it follows trajectories, on which warm-up sets ``_limits``."""
    _is_independent: ClassVar[bool] = False
    """Whether its ``_log_proposal`` ignores the current point."""
    _is_tuned: ClassVar[bool] = False
    """Whether warm-up fits it to its coordinates, so that it can run in learned ones."""
    _factorises: ClassVar[bool] = False
    """Whether it factorises a Hessian. Its program is then long, and works in float64 within."""
    _jumps: ClassVar[bool] = False
    """Whether it jumps between the modes that warm-up has found."""
    _walks: ClassVar[bool] = False
    """Whether it is the plain random walk."""
    _remedy: ClassVar[str] = ""
    """A sentence on what to check if it fails, where warm-up cannot tune it."""

    def _members(self) -> list["Member"]:
        """Those that make the moves: itself, unless it runs others."""
        return [self]

    @property
    def _needs_density(self) -> bool:
        return True

    @property
    def _is_temperable(self) -> bool:
        """Whether it follows a temperature that is put on its target from outside."""
        return not self._has_replicas and all(each._needs_density for each in self._members())

    def _scattered(self, space: Space) -> np.ndarray:
        """The entries of a position that it may move to any real value.

        Only those are jittered at the start, or displaced by a check. A user's proposal may keep
        to a lattice, and a log-density may lack the terms that only an update would need.
        """
        return np.ones(space.free.size, bool)

    def _keeps_integers(self, point: PyTree, args: tuple[Any, ...]) -> list[bool]:
        """For each leaf of a start, whether it stays an integer or Boolean if it is one."""
        return [False] * len(jax.tree.leaves(point))

    def _own_code(self, key: Key, position: AnyArray, target: Target) -> PyTree:
        """The results of the user's functions among its settings. See `exercise`."""
        return None

    def _longer_loops(self) -> str:
        """How to raise the bound that ``at_limit`` reports, as a clause."""
        return ""

    def _described(self, describe: Callable[[Any], Any]) -> list[Any]:
        """Its name, and ``describe`` of each setting that was given, to identify a saved run.

        Defaults are left out so that files stay valid when a kernel gains a new setting. A user may
        edit their own defaults, so those count.
        """

        def is_default(field: dataclasses.Field[Any]) -> bool:
            value, ours = getattr(self, field.name), is_ours(type(self))
            simple = ours and isinstance(value, int | str)
            return value is None or (simple and value == field.default)

        fields: Any = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        given = [field.name for field in fields if field.init and not is_default(field)]
        return [type(self).__name__, {name: describe(getattr(self, name)) for name in given}]

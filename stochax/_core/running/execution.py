"""How chains are laid out on the machine: over threads, vectorised, or sharded over devices."""

import contextlib
import dataclasses
import pickle
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from stochax._core.inputs.checks import check_count
from stochax._core.reporting.words import counted
from stochax._core.running.budget import Spent, current_budget
from stochax._core.running.machine import core_count, default_device
from stochax._core.trees.arrays import PyTree, is_traced

T = TypeVar("T")

_MIN_VECTORISED = 32
"""On a CPU, fewer chains than this each run on a thread of their own."""
_MAX_CPU_GROUP = 512
"""Larger groups fall out of a core's cache."""
_UNCACHED, _READERS = 2**21, 4
"""A matrix of `_UNCACHED` numbers does not fit in the cache that the cores share.

Reading it from memory is then the main cost, so it pays to vectorise as few as `_READERS` chains,
which share each read. With a smaller matrix, a core for each chain is quicker.
"""
_BY_CHAIN, _SHARED = PartitionSpec("chains"), PartitionSpec()


@dataclasses.dataclass(frozen=True)
class Execution:
    """The plan for one call of compiled code, which advances a batch of chains.

    Attributes:
        devices: The devices that share a batch. With none, JAX places it: on the default device,
            or wherever the data lie.
        group: How many chains each device advances under ``vmap``.
        threads: How many calls may run at once. No compiled program depends on it.
        data_devices: How many devices the data are split over.
        accelerated: Whether the devices have a memory of their own, as a GPU has.
    """

    devices: tuple[Any, ...]
    group: int
    threads: int = dataclasses.field(compare=False)
    data_devices: int = 1
    accelerated: bool = False

    @classmethod
    def plan(
        cls, chains: int, lockstep: bool, devices: Any, args: PyTree, matrix: int = 0
    ) -> "Execution":
        """Choose the plan that suits these chains.

        Args:
            lockstep: Whether all chains do about the same work in a step, so that ``vmap`` wastes
                little.
            devices: As the user gave it.
            matrix: The size of the largest matrix that an evaluation multiplies by.
        """
        data_devices = device_count(args)
        split_data = data_devices > 1
        if split_data and devices is not None:
            raise ValueError(
                "args is split over devices, so all chains run on those. Leave `devices` out."
            )
        devices = () if split_data else _as_devices(devices)
        accelerated = _is_accelerator(devices[0]) if devices else on_accelerator()
        fewest = _READERS if matrix >= _UNCACHED else _MIN_VECTORISED
        vectorised = accelerated or split_data or (lockstep and chains >= fewest)
        if accelerated or split_data or len(devices) > 1:
            group = -(-chains // max(len(devices), 1)) if vectorised else 1
            return cls(devices, group, 1, data_devices, accelerated)
        cores = core_count()
        if not vectorised:  # more threads than cores, so that a slow chain leaves no core idle
            return cls(devices, 1, threads=min(chains, 2 * cores))
        if matrix >= _UNCACHED:  # XLA spreads so large a product over the other cores
            cores = min(cores, chains // _READERS)
        calls = cores * -(-chains // (cores * _MAX_CPU_GROUP))
        return cls(devices, -(-chains // calls), threads=cores)

    @property
    def batch(self) -> int:
        return self.group * max(len(self.devices), 1)

    @property
    def spans_processes(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def __str__(self) -> str:
        where = counted(max(len(self.devices), self.data_devices), "device")
        if self.threads > 1:
            where = counted(min(self.threads, core_count()), "core")
        return f"{'vectorised' if self.group > 1 else 'run'} on {where}"

    def jit(self, function: Callable[..., Any]) -> Any:
        """Turn ``function(shared, one chain's inputs)`` into one over a leading chain axis."""

        def on_device(shared: PyTree, own: PyTree) -> PyTree:
            if self.group > 1:
                return jax.vmap(function, in_axes=(None, 0))(shared, own)
            alone = function(shared, jax.tree.map(lambda leaf: jax.lax.squeeze(leaf, [0]), own))
            return jax.tree.map(lambda leaf: jax.lax.expand_dims(leaf, [0]), alone)

        if not self.devices:
            return jax.jit(on_device)
        specs: Any = {"in_specs": (_SHARED, _BY_CHAIN), "out_specs": _BY_CHAIN}
        sharded = jax.shard_map(on_device, mesh=self._mesh, **specs, check_vma=False)
        # Every process returns the draws of all chains.
        gathered = NamedSharding(self._mesh, _SHARED if self.spans_processes else _BY_CHAIN)
        return jax.jit(sharded, out_shardings=gathered)

    def share(self, tree: PyTree) -> PyTree:
        """Put what all chains use on every device."""
        return self._place(tree, _SHARED)

    def deal(self, tree: PyTree) -> PyTree:
        """Give each device its chains of a batch."""
        return self._place(tree, _BY_CHAIN)

    def send_home(self, buffer: jax.Array, used: int) -> jax.Array:
        """Begin to move the first ``used`` numbers of each row to the host. A CPU waits for them.

        Each new length of slice would be compiled, so the length is rounded up to a power of two.
        """
        if not self.accelerated:
            return buffer.block_until_ready()
        return jax.copy_to_host_async(buffer[:, : 1 << (used - 1).bit_length()])

    def decided(self, work: Callable[[], T]) -> T:
        """What ``work`` returns in the first process, or `Spent` if the budget ran out there.

        All processes must call this together. Their clocks differ, and so may their rounding.
        """
        if not self.spans_processes:
            return work()
        outcome = []
        with contextlib.suppress(Spent):
            outcome.append(work())
        own = np.frombuffer(pickle.dumps(outcome), np.uint8)
        length = int(self._from_first(np.array([len(own)], np.uint32))[0])
        outcome = pickle.loads(self._from_first(np.resize(own, 1 << length.bit_length())).tobytes())
        return outcome[0] if outcome else current_budget().refuse()

    def agreed(self, tree: T) -> T:
        """A pytree with the numbers that it has in the first process."""
        if not self.spans_processes:
            return tree
        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, self.decided(lambda: leaves))

    def _from_first(self, own: np.ndarray) -> np.ndarray:
        rows = self.deal(np.broadcast_to(own, (len(self.devices), len(own))))
        gathered = jax.jit(_itself, out_shardings=NamedSharding(self._mesh, _SHARED))(rows)
        return np.asarray(gathered)[np.argmin([device.process_index for device in self.devices])]

    @property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("chains",), axis_types=(jax.sharding.AxisType.Auto,))

    def _place(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        if self.data_devices > 1:  # the program knows where it wants its inputs
            return jax.tree.map(lambda x: np.asarray(x) if spec is _BY_CHAIN else x, tree)
        if not self.devices:  # on a CPU, it is quicker to pass NumPy arrays as they are
            return jax.device_put(tree) if self.accelerated else tree
        sharding = NamedSharding(self._mesh, spec)

        def place(leaf: Any) -> jax.Array:
            if getattr(leaf, "sharding", None) == sharding:
                return leaf
            if not self.spans_processes:
                return jax.device_put(leaf, sharding)
            array = np.asarray(leaf)
            return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])

        return jax.tree.map(place, tree)


def _itself(array: jax.Array) -> jax.Array:
    return array


def device_count(tree: PyTree) -> int:
    """How many devices the arrays of a pytree are spread over."""
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_traced(x)]
    return max([1, *(len(array.sharding.device_set) for array in arrays)])


def on_accelerator() -> bool:
    """Whether the default device has a memory of its own, and works on many numbers at once."""
    return _is_accelerator(default_device())


def _is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


def _as_devices(devices: Any) -> tuple[Any, ...]:
    """By default, all local accelerators, unless the user has set a default device.

    On a CPU, threads already use every core.
    """
    local = jax.local_devices()
    if devices is None:
        several = len(local) > 1 and _is_accelerator(local[0]) and not jax.default_device.value
        return tuple(local) if several else ()
    if isinstance(devices, int):
        if check_count("devices", devices) > len(local):
            raise ValueError(
                f"devices={devices}, but this process has only {len(local)}. Ask for fewer."
            )
        return tuple(local[:devices])
    devices = [devices] if isinstance(devices, jax.Device) else devices
    listed = isinstance(devices, Sequence | np.ndarray) and len(devices) > 0
    if not (listed and all(isinstance(device, jax.Device) for device in devices)):
        raise TypeError(
            f"devices must be a count, or a list such as jax.devices(); got {devices!r:.60}."
        )
    own = jax.local_devices(backend=devices[0].platform)
    if len(set(devices)) < len(devices) or set(devices).isdisjoint(own):
        raise ValueError("devices must have no repeats, and include a device of this process.")
    return tuple(devices)

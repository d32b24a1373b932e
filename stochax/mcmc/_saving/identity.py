"""What a run is of, in a form that another process can compare: so that no other resumes it."""

import hashlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.words import listing
from stochax._core.trees.arrays import PyTree
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._kernel import Phase, Stage

_ROUNDING = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-10}
"""How far two machines' rounding may part the same computation."""


def digest(tree: PyTree) -> str:
    """A hash of the values in a pytree, as JAX sees them."""
    state = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            continue  # other processes hold parts of it; the model's behaviour covers it
        array = np.asarray(leaf)
        state.update(f"{array.shape}".encode())
        state.update(np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype)).tobytes())
    return state.hexdigest()[:32]


def behaviour(chains: Chains, probes: Any) -> list[float]:
    """Numbers that change with the user's code: some log-densities, and where one step leads."""
    before = chains.kernel, chains.state, chains.steps
    chains.kernel = chains.kernel._enter(Stage(Phase.SAMPLE, max_gradients=2))
    (trace,) = chains.run(1, 1)
    chains.kernel, chains.state, chains.steps = before
    moved = np.abs(trace.states.position[:4, 0]).mean(-1, dtype=np.float64)
    return np.nan_to_num([*probes.logdensity, *moved]).tolist()


def check_settings(path: Path, stored: dict[str, Any], given: dict[str, Any]) -> None:
    differing = [name for name, value in given.items() if stored[name] != value]
    if differing:
        raise _another_run(path, listing((f"`{name}`" for name in differing), limit=8))


def check_behaviour(path: Path, stored: Any, found: Any, dtype: np.dtype) -> None:
    """Compare two results of `behaviour`. The steps hold normal draws, which are float32."""
    steps = min(len(found) // 2, 4)
    check_values(path, stored[:-steps], found[:-steps], dtype)
    check_values(path, stored[-steps:], found[-steps:], np.dtype(np.float32))


def check_values(
    path: Path, stored: Any, found: Any, dtype: np.dtype, loosely: bool = False
) -> None:
    """``loosely`` is for numbers from two different compiled programs."""
    tolerance = _ROUNDING[dtype] * (100 if loosely else 1)
    if not np.allclose(stored, found, rtol=tolerance, atol=tolerance):
        raise _another_run(path, "what its model computes: the code, or data that it captures")


def _another_run(path: Path, difference: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} is of another run, which differs in {difference}. It has been left "
        "as it is, and sx.load reads it. Give this run another path, or restore the settings."
    )

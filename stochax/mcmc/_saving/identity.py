"""Identify a run, so that a checkpoint is resumed only with the same model and settings.

The identity does not depend on how the sampler works, and can be compared in another process. The
model is identified by its values at stored points, and the method by the settings that the user
gave.
"""

import dataclasses
import functools
import hashlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.frames import frames_in, is_frame
from stochax._core.reporting.words import listing
from stochax._core.trees.arrays import PyTree, plain_data
from stochax._core.trees.layout import Layout
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.programs import Model
from stochax.mcmc._keep import Keep
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._warmup.schedule import Warmup

_ROUNDING = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-10}
"""The relative difference that rounding may cause between two machines."""
_READING = 3
"""Raise this when the same call comes to have another trace, or another hash of its data frames."""
_VISIBLE = 0.01
"""Values identify a model only if they would show a change of this size in its log-density."""
MODEL = "what its model computes: the code, or data that it captures"


@dataclasses.dataclass
class Call:
    """The arguments of `sample` that make a run what it is.

    Attributes:
        method: ``None`` for a default that warm-up may replace.
        code: What the user's code in the method traces to, if there is any.
        probes: The states at a few points about the start, once there are some.
    """

    logdensity: Frozen
    model: Model
    method: Kernel | None
    code: Frozen | None
    starts: np.ndarray
    key: Any
    chains: int
    warmup: Warmup
    thin: int
    keep: Keep | None = None
    probes: Any = None

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """Each argument as a JSON value. Hashing takes time, so it waits until a file needs it.

        A setting that is added must be ``None`` at its default, which is how older files have it.
        """
        space, layout = self.model.space, self.model.space.layout
        steps = self.warmup.steps
        rules = [str(rule).partition("(")[0] for rule in space.constraints]
        return {
            "init": [*_described(layout), digest(self.starts)],
            "key": self.key,
            "args": digest(jax.tree.map(_once, self.model.args, is_leaf=is_frame)),
            "method": self.method and _given(self.method),
            "constraints": [rules, digest(space)],
            "chains": self.chains,
            "warmup": steps if self.warmup.reparameterize else [steps, "linear"],
            "thin": self.thin,
            **({"keep": _described(self.keep.layout)} if self.keep else {}),
        }

    @property
    def identity(self) -> dict[str, Any]:
        trace = {"trace": self.logdensity.digest, "jax": jax.__version__, "reading": _READING}
        return {"settings": self.settings, **trace}

    @functools.cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """What the user's code computes, and where."""
        return {
            "model/positions": self.probes.position[:4],
            "model/logdensity": self.probes.logdensity[:4],
            "model/moves": self._moves(),
        }

    def _moves(self) -> np.ndarray:
        """The size of each result of the user's proposals and updates, at the start."""
        if self.code is None or self.code.jaxpr is None:
            return np.zeros(0)
        results = self.code(jax.tree.leaves(self.method), self.starts[0], self.model)
        numbers = [
            x for x in results if x.size and not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        ]
        return np.nan_to_num([np.abs(np.asarray(x, np.float64)).mean() for x in numbers])


def _described(layout: Layout) -> list[Any]:
    return [layout.names, list(map(list, layout.shapes)), list(map(str, layout.dtypes))]


def _once(data: Any) -> Any:
    """The part of a data frame to hash: its matrix, if it has one, as in earlier releases.

    A frame of numbers holds them twice, as columns and as a matrix.
    """
    return data._matrix if is_frame(data) and data._matrix is not None else data


def digest(tree: PyTree) -> str:
    """A hash of the values in a pytree, as JAX sees them."""
    state = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            continue  # other processes hold parts of it; the model's values cover it
        array = np.asarray(plain_data(leaf))
        state.update(f"{array.shape}".encode())
        state.update(np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype)).tobytes())
    return state.hexdigest()[:32]


def _given(value: Any) -> Any:
    """Describe a kernel, or one of its settings."""
    if isinstance(value, Kernel):
        return value._described(_given)
    return value if isinstance(value, str) else digest(_numbers(value))


def _numbers(value: Any) -> list[Any]:
    return [
        leaf
        for leaf in jax.tree.leaves(value)
        if isinstance(leaf, int | float) or hasattr(leaf, "dtype")
    ]


def check_settings(path: Path, identity: dict[str, Any], given: dict[str, Any], call: Call) -> None:
    """Raise unless the settings match. Frames in an earlier release are left to `check_model`."""
    given = {"keep": None} | given
    differing = [name for name, value in given.items() if identity["settings"].get(name) != value]
    if "reading" not in identity and any(frames_in("args", call.model.args)):
        differing = [name for name in differing if name != "args" or identity.get("format") == 1]
    if differing:
        raise another_run(path, listing((f"`{name}`" for name in differing), limit=8))


def check_model(
    path: Path, identity: dict[str, Any], arrays: dict[str, np.ndarray], call: Call, chains: Chains
) -> None:
    """Raise unless the model reproduces the stored values.

    If rounding makes those too coarse to tell two models apart, the trace must match too. Where an
    earlier release made the trace, the values may match to their last digits instead.
    """
    dtype, stored = call.model.space.layout.narrowest, arrays["model/logdensity"]
    found = chains.states_at(arrays["model/positions"]).logdensity
    check_values(path, stored, found, dtype)
    # Random numbers may have the resolution of float32, whatever the dtype.
    check_values(path, arrays["model/moves"], call.arrays["model/moves"], np.dtype(np.float32))
    coarse = _ROUNDING[dtype] * np.abs(stored).min() > _VISIBLE
    hashes = identity["trace"], identity["settings"]["args"]
    if not coarse or hashes == (call.logdensity.digest, call.settings["args"]):
        return
    excused = identity.get("reading") != _READING and np.allclose(
        stored, found, rtol=8 * np.finfo(dtype).eps, atol=0
    )
    if identity["jax"] == jax.__version__ and not excused:
        raise another_run(path, MODEL)


def check_values(
    path: Path, stored: Any, found: Any, dtype: np.dtype, loosely: bool = False
) -> None:
    """``loosely`` is for numbers from two different compiled programs."""
    tolerance = _ROUNDING[dtype] * (100 if loosely else 1)
    alike = np.shape(stored) == np.shape(found)
    if not (alike and np.allclose(stored, found, rtol=tolerance, atol=tolerance)):
        raise another_run(path, MODEL)


def another_run(path: Path, difference: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} is of another run, which differs in {difference}. The file has "
        "been left as it is, and sx.load can read it. Give this run another path, or restore the "
        "settings."
    )

"""Call a function that takes data frames, so that it computes what it would on the frames.

JAX needs true arrays as indices and in ``lax``, so no one object can serve as a frame. A trial call
gets an `Imitation` of each, and shows how they are used. The real call then gets a frame's columns
or its matrix, and imitations only of the values whose methods would otherwise change meaning.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from stochax._core.inputs.frames import is_frame
from stochax._core.inputs.imitation import (
    Call,
    Imitation,
    Path,
    UnfaithfulError,
    is_imitation,
    plain,
)
from stochax._core.trees.arrays import PyTree, Shape

T = TypeVar("T")


def with_frames(function: Callable[..., T], *arguments: PyTree, scalar: bool = False) -> T:
    """Call a function whose arguments may hold a `Frame`.

    A function that would fail on the frames themselves is taken to be written for arrays. That
    includes one that must return a ``scalar``, and gives one only if ``X.sum()`` is of all entries.
    """
    nodes, structure = jax.tree.flatten(arguments, lambda x: is_frame(x) or is_imitation(x))
    frames: dict[Any, Any] = {(k,): node for k, node in enumerate(nodes) if is_frame(node)}
    if not frames:
        return function(*arguments)

    def run(call: Call, as_matrix: set[Path]) -> Any:
        given = list(nodes)
        for path, frame in frames.items():
            if call.imitates(path):
                given[path[0]] = Imitation._of(frame, call, path)
            elif path in as_matrix:
                given[path[0]] = frame._whole()
        return plain(function(*jax.tree.unflatten(structure, given)))

    trial, refused, shapes = _tried(run)
    numeric = {path for path, frame in frames.items() if frame._matrix is not None}
    unnamed = {path for path in numeric if not frames[path]._arrays}
    as_matrix = numeric & (trial.as_array | refused | unnamed) - trial.by_name
    # A frame stays an imitation if it is used in both ways, or if a failed trial did not show how.
    undecided = trial.as_array | (numeric - trial.by_name if shapes is None else set())
    needed = set() if scalar and shapes not in (None, [()]) else trial.needed
    imitated = needed | (undecided - as_matrix)
    try:
        return run(Call(imitated.__contains__), as_matrix)
    except Exception as error:
        if needed & refused:
            error.add_note(
                "A frame or a column is used with a method such as .mean() or .std(), and also "
                "where JAX needs a true array. Wrap it in jnp.asarray there."
            )
        elif imitated or unnamed - as_matrix:
            with contextlib.suppress(Exception):
                return run(Call(lambda _: False), numeric - trial.by_name | unnamed)
        raise


def _tried(run: Callable[[Call, set[Path]], Any]) -> tuple[Call, set[Path], list[Shape] | None]:
    """Trace with imitations of all that JAX will accept as one.

    Returns that call, the values that JAX refused, and the shapes of the result if there was one.
    """
    refused: set[Path] = set()
    needed: set[Path] = set()
    shapes: list[Shape] = []

    def attempt(call: Call) -> None:
        jax.eval_shape(lambda: shapes.extend(map(np.shape, jax.tree.leaves(run(call, refused)))))

    while True:
        try:
            attempt(call := Call(lambda path: path not in refused, needed))
        except UnfaithfulError as error:
            raise ValueError(*error.args) from None
        except Exception:
            if call.suspect is None or call.suspect in refused:
                return call, refused, None
            refused.add(call.suspect)
        else:
            return call, refused, shapes

"""Steps that can pause, so that under ``vmap`` no chain waits for another (arXiv 2503.17405).

A vectorised loop usually runs until its slowest member is done. The loops of a step that can pause
end as soon as any member is done. That member begins its next step, while the others go on with
theirs. Without ``vmap`` nothing pauses, and the compiler removes all that serves it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax

from stochax._core.compiling.batching import largest, presumed
from stochax._core.trees.arrays import AnyArray, PyTree, select

Work = TypeVar("Work")


class Pause(NamedTuple):
    """Whether a step is over, and the work from which it goes on if it is not."""

    done: AnyArray
    work: PyTree


def begun(pause: Pause | None, fresh: Work) -> Work:
    """The work of a step that was paused, or else ``fresh``."""
    return fresh if pause is None else select(presumed(pause.done), fresh, pause.work)


def loop(
    pause: Pause | None,
    goes_on: Callable[[Work], jax.Array],
    body: Callable[[Work], Work],
    work: Work,
) -> Work:
    """A while loop. In a step that can pause, it ends for all members when it ends for one."""
    test = goes_on if pause is None else lambda work: ~largest(~goes_on(work))
    return jax.lax.while_loop(test, body, work)

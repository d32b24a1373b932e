"""The likelihood of each row with its own discrete entry summed out, for cross-validation.

Given its indicator, a row looks far more predictable than it is.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.enumerated.law import Entries, Enumerated, collected, padded
from stochax._conditional.enumerated.paths import IMPOSSIBLE


def summed_rows(
    prior: Entries, rows: Entries, data: Callable[[int], Any]
) -> Callable[[list[Any]], list[jax.Array]] | None:
    """A function of the inputs for log p(row | other rows, the real parameters).

    It is ``None`` unless each row reads one entry at most, and the ``prior`` links none.
    """
    law, follower = Enumerated.proved(prior, data), rows.followed(data)
    reads = list(map(follower.of, outputs := rows.program.outputs))
    if law is None or law.paths or any(each.degree.max(initial=0) > 1 for each in reads):
        return None
    size, owners = rows.widths.max(), np.concatenate([each.high.ravel() for each in reads])

    def scores(inputs: list[Any]) -> list[jax.Array]:
        before = jnp.hstack([padded(table, size) for table in law.tables(inputs)[1].values()])
        cases = np.repeat(np.arange(size), 2).reshape(-1, 2)
        found = rows.evaluated(rows.program.given(inputs), outputs, cases)
        logs = jnp.hstack([each.reshape(size, -1) for each in found]).astype(before.dtype)

        # Impossible rows are counted apart, since −inf cannot be taken out of a sum again.
        own = jnp.stack([jnp.where(logs == -jnp.inf, 0, logs), logs == -jnp.inf])
        others, barred = collected(own, owners, rows.size)[..., owners] - own
        rest = jnp.where(barred > 0, IMPOSSIBLE, before[:, owners] + others)
        rest -= rest.max(0)
        summed = jax.nn.logsumexp(rest + logs, 0) - jax.nn.logsumexp(rest, 0)
        ends = np.cumsum([each.low.size for each in reads])[:-1]
        pieces = jnp.split(jnp.where(owners < 0, logs[0], summed), ends)
        return [x.reshape(each.low.shape) for x, each in zip(pieces, reads, strict=True)]

    return scores

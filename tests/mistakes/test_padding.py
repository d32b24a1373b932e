"""An index out of range is a fault exactly when the entry that it looks up affects the result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from stochax._core.auditing import audit, forgiving
from tests.mistakes.verbs import found

K = np.array([0, 1, 2, 3, 1, 4, 4])
MASKS = {
    "compare": lambda k: k < 4,
    "all": lambda k: jnp.all(jnp.stack([k < 4, k >= 0]), axis=0),
    "any": lambda k: jnp.any(k[:, None] == jnp.arange(4), axis=1),
    "isin": lambda k: jnp.isin(k, jnp.arange(4)),
    "tile": lambda k: jnp.tile(k < 4, (2, 1))[1],
    "argmax": lambda k: jnp.arange(7) < jnp.argmax(k),
    "cummax": lambda k: lax.cummax(k) < 4,
    "scatter": lambda k: jnp.ones(5, bool).at[4].set(False)[k],
    "xor": lambda k: (k == 4) ^ (k >= 0),
    "exp": lambda k: jnp.exp(1.0 * k) < 30,
    "scan": lambda k: lax.scan(lambda _, each: (None, each < 4), None, k)[1],
}
STEPS = {
    "nothing": lambda p, k: p[k],
    "cumsum": lambda p, k: jnp.cumsum(p[k]),
    "cumprod": lambda p, k: jnp.cumprod(p[k]),
    "tile": lambda p, k: jnp.tile(p[k], 2)[7:],
    "pad": lambda p, k: jnp.pad(p[k], (1, 0))[:7] + p[k],
    "convolve": lambda p, k: jnp.convolve(p[k], jnp.ones(2))[:7],
    "scatter": lambda p, k: jnp.zeros(7).at[jnp.arange(7)].add(p[k]),
    "update": lambda p, k: lax.dynamic_update_slice(jnp.zeros(7), p[k], [0]),
    "scan": lambda p, k: lax.scan(lambda total, k: (total + p[k],) * 2, 0.0, k)[1],
    "map": lambda p, k: lax.map(lambda k: p[k], k),
}
CASES = [
    pytest.param(mask, step, marks=[] if "compare" in mask or "no" in step else pytest.mark.audit)
    for mask in MASKS
    for step in STEPS
]


@pytest.mark.parametrize(("mask", "step"), CASES)
def test_padding_counts_only_where_it_reaches_the_result(mask, step):
    def by_where(p, k, sign):
        return jnp.where(MASKS[mask](k) == sign, STEPS[step](p, k), 0).sum()

    def by_weight(p, k, sign):
        return (MASKS[mask](k) == sign) @ STEPS[step](p, k)

    for function in (by_where, by_weight):
        assert not found(function, np.ones(4, np.float32), K, True)
        with pytest.raises(ValueError, match="looks up index 4"):
            found(function, np.ones(4, np.float32), K, False)


def test_a_check_that_breaks_raises_in_the_tests_and_spares_a_user(monkeypatch):
    monkeypatch.setattr(audit, "_SLIPS", [lambda equation, given: 1 / 0])
    with pytest.raises(ZeroDivisionError):
        found(jax.nn.softplus, 0.0)
    monkeypatch.setattr(forgiving, "strict", False)
    assert not found(jax.nn.softplus, 0.0)

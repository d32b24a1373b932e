"""A program that is compiled as one kernel computes what it would have computed anyway."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

from stochax._core.compiling.executables import compile_soon
from tests.support import run_python

TABLE = np.linspace(1, 2, 3000)
SQUARE = np.eye(6) + 0.1
PICKS = np.array([4, 0, 0, 5])


def noise(x, y):
    key = jax.random.wrap_key_data(np.array([1, 2], np.uint32))
    return x + jax.random.normal(jax.random.fold_in(key, y.argmax()), x.shape)


PLAIN = {
    "special functions": lambda x, y: special.gammaln(x) + special.ndtr(y) + jax.nn.softplus(x),
    "products": lambda x, y: jnp.outer(x, y) @ SQUARE @ x,
    "gather and sums": lambda x, y: jnp.cumsum(x)[y.argmax()] + x[PICKS].sum(),
    "a scan": lambda x, y: jax.lax.scan(lambda c, z: (0.9 * c + z,) * 2, x[0], y)[1],
    "a branch": lambda x, y: jax.lax.switch(y.argmin() % 3, [jnp.sin, jnp.exp, jnp.ones_like], x),
    "random numbers": noise,
    "a large constant": lambda x, y: jnp.sum(TABLE * x[0]) + y,
    "an unused argument": lambda x, y: 2 * x,
    "an argument that XLA drops": lambda x, y: jnp.where(jnp.arange(6) < 0, y, x) + y[:0].sum(),
    "a constant that XLA drops": lambda x, y: jnp.where(jnp.arange(6) < 0, SQUARE[0], x * y),
    "nothing but constants": lambda x, y: jnp.ones(6),
}
IN_THE_RUNTIME = {
    "a sort": lambda x, y: jnp.sort(x * y),
    "a scatter": lambda x, y: x.at[PICKS].add(y[:4]),
    "linear algebra": lambda x, y: jnp.linalg.cholesky(SQUARE + jnp.diag(x)) @ y,
    "a callback": lambda x, y: jax.pure_callback(np.sqrt, jax.typeof(x), x) + y,
}


@pytest.mark.parametrize("name", [*PLAIN, *IN_THE_RUNTIME])
def test_a_light_program_gives_the_same_result(name):
    function = (PLAIN | IN_THE_RUNTIME)[name]

    def looped(turns, x, rest):
        def turn(_, x):
            return x + 1e-3 * jnp.sum(function(x, rest["y"])) + rest["empty"].sum()

        return jax.lax.fori_loop(0, turns, turn, x), rest["empty"]

    x, y = np.random.default_rng(0).uniform(1, 2, (2, 6))
    inputs = np.int32(3), x, {"y": y, "empty": np.zeros((0, 2))}
    compiled = compile_soon(jax.jit(looped), inputs, light=True).result()
    np.testing.assert_allclose(compiled(*inputs)[0], jax.jit(looped)(*inputs)[0], rtol=1e-12)
    if jax.__version_info__ < (0, 13):
        assert ("xla_metadata_call" in compiled.as_text()) == (name in PLAIN)


def test_the_persistent_cache_spares_a_new_process_its_compilation(tmp_path):
    program = """
        import sys, jax, stochax as sx
        jax.config.update("jax_compilation_cache_dir", sys.argv[1])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
        fit = sx.sample(lambda x: -x * x, 0.0, key=0)
        print(sum(event.endswith("cache_misses") for event in events), fit.draws.sum())
    """
    first, second = (run_python(program, tmp_path).split() for _ in range(2))
    assert (first[0], second[0]) == ("2", "0")
    assert first[1] == second[1]

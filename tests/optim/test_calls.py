"""What every solve has in common: its arguments, errors, result, progress and Ctrl-C."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import stochax as sx
from stochax._core.running.progress import Pace, Progress
from stochax.optim import (
    LBFGS,
    Armijo,
    GaussNewton,
    GradientDescent,
    Optax,
    Status,
    Tolerance,
    Wolfe,
)
from stochax.search import CMAES, Genetic, SimulatedAnnealing
from tests.optim.problems import decay, decay_data, rosenbrock
from tests.support import quietly, warned


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def minimize(f=bowl, init=(0.0, 0.0), **settings):
    return lambda: sx.minimize(f, np.array(init), **settings)


def fit(residuals=jnp.sin, **settings):
    return lambda: sx.least_squares(residuals, [1.0, 2.0], **settings)


def masked(x, y):
    return jnp.sum(jnp.where(jnp.isnan(y), 0, (x * y) ** 2))


BAD_CALLS = {
    "bounds leave no room for x[1]": minimize(bounds=([-1, 2], [1, -2])),
    "bounds leave no room for x[0]: low is nan": minimize(bounds=(np.nan, 1)),
    "tuple(zip(*pairs))": minimize(bounds=[(0, 1), (0, 1)]),
    "bounds must be one pair": minimize(bounds=5),
    "bounds[0]": minimize(bounds=([0, 0, 0], 1)),
    "names 'rte', which is not in init. Did you mean rate": lambda: sx.minimize(
        lambda p: p["rate"], {"rate": 1.0}, bounds=({"rte": 0}, None)
    ),
    "x[0] = 0, outside its bounds [1, 2]": minimize(bounds=(1, 2)),
    "x[1] = nan": minimize(init=[0, np.nan]),
    "f is nan at the start": minimize(lambda x: jnp.log(x - 1).sum()),
    "The gradient is NaN for init, though the value is finite. There is NaN or inf in args[0]": (
        minimize(masked, args=(np.array([1, np.nan]),))
    ),
    "returned shape (2,)": minimize(lambda x: x),
    "JAX cannot trace f": minimize(lambda x: np.sin(x).sum()),
    "does not fit its signature": minimize(lambda x, y: x),
    "JAX cannot differentiate f": minimize(lambda x: jnp.nextafter(x, 0).sum()),
    "write LBFGS() with the brackets": minimize(method=LBFGS),
    "got 'BFGS'": minimize(method="BFGS"),
    "sx.optim.Optax(optimiser)": minimize(method=optax.adam(0.1)),
    "Call sx.least_squares": minimize(method=GaussNewton()),
    "CMAES is random, and needs a key": minimize(method=CMAES()),
    "max_evaluations must": minimize(max_evaluations=0),
    "too small for one step of Optax": minimize(method=Optax(optax.lbfgs()), max_evaluations=5),
    "too small for population=50": minimize(
        method=Genetic(population=50), max_evaluations=9, key=0
    ),
    "max_steps must": minimize(max_steps=1.5),
    "tolerance must": minimize(tolerance=-1),
    "one number as its tolerance": minimize(method=CMAES(), key=0, tolerance=Tolerance(0.1)),
    "path must be True or False": minimize(path=10),
    "Did you mean huber": fit(loss="hubert"),
    "loss_scale must": fit(loss="huber", loss_scale=0),
    "noise must be one number": fit(noise=[1, 2]),
    "Is a `return` missing?": fit(lambda x: None),
    "(r.real, r.imag)": fit(lambda x: 1j * x),
    "step must be": lambda: GradientDescent(-0.1),
    "write Wolfe() with the brackets": lambda: GradientDescent(Wolfe),
    "shrink must": lambda: Armijo(shrink=2),
    "curvature must": lambda: Wolfe(0.5, 0.1),
    "memory must": lambda: LBFGS(memory=0),
    "Tolerance needs": Tolerance,
    "must be an optax optimiser": lambda: Optax(optax.adam),
    "scale must": lambda: CMAES(scale=0),
    "restarts must": lambda: CMAES(restarts=-1),
    "Did you mean binary": lambda: Genetic("binry"),
    "mutate is called with (key, x)": lambda: Genetic(mutate=lambda x: x),
    "orders 0 to n − 1": minimize(method=Genetic("permutation"), key=0),
    "Binary genes need": minimize(init=[0, 2], method=Genetic("binary"), key=0),
    "cooling must": lambda: SimulatedAnnealing(cooling=1.5),
    "schedule must": lambda: SimulatedAnnealing(schedule="linear"),
    "sets the temperature itself": lambda: SimulatedAnnealing(sx.mcmc.ParallelTempering()),
    "give each block a kernel": lambda: SimulatedAnnealing(
        sx.mcmc.Gibbs({"a": lambda key, p: 0.0})
    ),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input_gets_a_clear_error(message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        BAD_CALLS[message]()


@pytest.mark.slow
@pytest.mark.float64
def test_a_result_has_the_starts_structure_and_dtypes():
    def f(p):
        return 7 - bowl(p["w"]) - bowl(p["pair"][0]) - bowl(p["pair"][1])

    start = {"w": np.zeros((2, 2), np.float32), "pair": (np.float64(0), [3.0, 4.0])}
    result = sx.maximize(f, start, path=True, key=3)
    assert result.converged is True
    assert jax.tree.map(np.shape, result.x) == {"w": (2, 2), "pair": ((), (2,))}
    assert (result.x["w"].dtype, result.x["pair"][0].dtype) == (np.float32, np.float64)
    assert result.value == result.path_values[-1] == pytest.approx(7)
    assert result.path["w"].shape == (result.num_steps + 1, 2, 2)
    np.testing.assert_allclose(jax.vmap(f)(result.path), result.path_values, rtol=1e-6)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.slow
def test_new_numbers_compile_nothing(compilations):
    def solve(seed):
        limits = {"bounds": (-seed - 1.0, 9.0), "max_evaluations": 500 + seed, "key": seed}
        return sx.least_squares(decay, [1, 1, seed], args=decay_data(seed), **limits)

    solve(0)
    compilations.clear()
    assert len({float(solve(seed).value) for seed in range(1, 6)}) == 5
    assert not compilations


def test_a_fit_prints_its_errors_in_the_users_order():
    y = np.array([1.0, 2.0, 6.0])
    result = sx.least_squares(lambda p: (p["mean"] - y, p["b"] - 1), {"mean": 0, "b": 0})
    lines = [line.split() for line in str(result).splitlines()]
    assert lines[0][:2] == ["LevenbergMarquardt", "converged"]
    assert lines[-3:] == [["x", "stderr"], ["mean", "3.0", "1.5"], ["b", "1.0", "2.6"]]
    assert "<table" in result._repr_html_()


@pytest.mark.slow
def test_warnings_are_issued_once():
    with pytest.warns(sx.StochaxWarning, match="max_steps ran out") as record:
        sx.minimize(rosenbrock, [-1.2, 1.0], max_steps=3)
    assert len(record) == 1


LONG = {
    "descent": {"method": GradientDescent(1e-3), "max_steps": 1500},
    "search": {"method": CMAES(), "key": 0},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", LONG)
def test_chunks_and_progress_change_nothing(kind, monkeypatch, capsys):
    whole = quietly(sx.minimize, rosenbrock, [-1.2, 1.0], path=True, **LONG[kind])
    monkeypatch.setattr(Pace, "stop", lambda pace, done: setattr(pace, "work", 7))
    cut = quietly(sx.minimize, rosenbrock, [-1.2, 1.0], path=True, progress=True, **LONG[kind])
    assert f"optimising: {whole.num_evaluations:,} of" in capsys.readouterr().err
    assert len(whole.path) == whole.num_steps + 1
    np.testing.assert_array_equal(cut.path, whole.path)


@pytest.mark.slow
@pytest.mark.parametrize("kind", LONG)
def test_ctrl_c_leaves_the_best_point_so_far(kind, monkeypatch):
    def interrupt(bar, count, note=""):
        raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "advance", interrupt)
    result = quietly(sx.minimize, lambda x: rosenbrock(x), [-1.2, 1.0], **LONG[kind])
    assert (result.status, result.converged) == (Status.INTERRUPTED, False)
    assert list(warned(result)) == ["interrupted"]
    assert result.value == pytest.approx(float(rosenbrock(result.x)))
    assert result.value < 24.2


@pytest.mark.slow
@pytest.mark.float64
def test_x64_can_be_turned_on_after_a_run():
    """JAX by itself keeps a captured NumPy array at the precision of its first trace."""
    centre = np.array([0.1, 0.2])

    def f(x):
        return jnp.sum((x - centre) ** 2)

    with jax.enable_x64(False):
        coarse = sx.minimize(f, [0, 0])
    assert coarse.x.dtype == np.float32
    np.testing.assert_allclose(sx.minimize(f, [0, 0]).x, centre, rtol=1e-12)


def test_scipys_pairs_do_not_silently_fix_one_of_two_parameters():
    with pytest.raises(ValueError, match="not a pair for each parameter"):
        sx.minimize(lambda x: x @ x, [0.5, 5.0], bounds=((0, 1), (0, 10)))

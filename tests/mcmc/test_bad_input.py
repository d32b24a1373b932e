"""Each mistake gets an error that names the argument and the remedy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochax as sx
from stochax.mcmc import MALA, NUTS, RandomWalk
from tests.support import normal

POSITIVE = sx.constraints.positive
START = {"mu": 0.0, "sigma": 1.0}


def model(p, y=0.0):
    return jax.scipy.stats.norm.logpdf(y, p["mu"], p["sigma"]).sum()


def masked(p, y):
    return jnp.where(jnp.isnan(y), 0, -((y / p["sigma"]) ** 2)).sum() - p["mu"] ** 2


def outside(p):
    return -jax.pure_callback(np.square, jax.typeof(p["mu"]), p["mu"])


@jax.tree_util.register_static
class Foreign:
    """Another library's constraint: a pytree without leaves."""


def case(error, message, **settings):
    return pytest.param(error, message, settings, id=message[:40])


CASES = [
    case(TypeError, "logdensity must be a function", logdensity=1.0),
    case(ValueError, r"shape \(3,\).*\.sum\(\)", logdensity=lambda p: p["mu"] * jnp.ones(3)),
    case(TypeError, "`return` missing", logdensity=lambda p: None),
    case(TypeError, "that number alone", logdensity=lambda p: (p["mu"], 1)),
    case(TypeError, "real number; got bool", logdensity=lambda p: p["mu"] > 0),
    case(TypeError, "does not fit its signature", logdensity=lambda mu, sigma: mu),
    case(
        TypeError, "cannot trace(?s:.*)jnp.where", logdensity=lambda p: 0.0 if p["mu"] > 0 else 1.0
    ),
    case(TypeError, "cannot trace(?s:.*)jax.numpy", logdensity=lambda p: np.exp(p["mu"])),
    case(TypeError, "cannot trace(?s:.*)math", logdensity=lambda p: math.exp(p["mu"])),
    case(TypeError, "Boolean masks", logdensity=lambda p, y: y[y > 0].sum(), args=(np.ones(2),)),
    case(TypeError, "Bind sizes", logdensity=lambda p, n: sum(range(n)), args=(3,)),
    case(
        TypeError, "cannot differentiate(?s:.*)default", logdensity=outside, method=sx.mcmc.NUTS()
    ),
    case(ValueError, r"looked up 'sigma'.*\['mu'\]", init={"mu": 0.0}),
    case(ValueError, "init holds no numbers", init={}),
    case(ValueError, "init holds no numbers.", init=None),
    case(TypeError, r'init\["mu"\] must be a number', init={"mu": "0", "sigma": 1}),
    case(TypeError, "real numbers; got complex", init={"mu": 1j, "sigma": 1}),
    case(TypeError, "float16, which is too coarse", init={"mu": np.float16(0), "sigma": 1}),
    case(ValueError, "rows of different lengths", init={"mu": [[0], [0, 0]], "sigma": 1}),
    case(ValueError, r'init\["mu"\] is nan', init={"mu": np.nan, "sigma": 1}),
    case(ValueError, r'nan at the start, because of init\["sigma"\]', init={"mu": 0, "sigma": 0}),
    case(ValueError, "-inf at the start, where init", logdensity=lambda p: -jnp.inf),
    case(ValueError, r"NaN or inf in args\[0\]", args=([1, np.nan],)),
    case(
        ValueError,
        r'gradient is NaN for init\["sigma"\], though.*args\[0\].*jnp\.where',
        logdensity=masked,
        args=([1, np.nan],),
    ),
    case(ValueError, "start of chain 1", init=sx.PerChain({"mu": [0, 0], "sigma": [1, 0]})),
    case(
        ValueError,
        r'init\["sigma"\] of chain 1 is -1',
        init=sx.PerChain({"mu": [0, 0], "sigma": [1, -1]}),
        constraints={"sigma": POSITIVE},
    ),
    case(ValueError, "leading chain axis", init=sx.PerChain({"mu": [0, 0], "sigma": 1})),
    case(ValueError, "holds 2 starts", init=sx.PerChain({"mu": [0, 0], "sigma": [1, 1]}), chains=4),
    case(TypeError, "wrap the whole of init", init={"mu": sx.PerChain([0, 1]), "sigma": 1}),
    case(TypeError, r"args=\(data,\)", args=np.ones(3)),
    case(TypeError, r"args\[0\] must be a number", args=("data.csv",)),
    case(TypeError, "masked entries", args=(np.ma.masked_invalid([1, np.nan]),)),
    case(ValueError, "Did you mean sigma", constraints={"sigam": POSITIVE}),
    case(TypeError, "must be a constraint", constraints={"sigma": "positive"}),
    case(TypeError, r"interval\(0, 1\); got", constraints={"sigma": sx.constraints.interval}),
    case(TypeError, "must be a constraint, such", constraints={"sigma": Foreign()}),
    case(ValueError, "init is one array", init=[0, 1], constraints={1: POSITIVE}),
    case(TypeError, "key must be an integer", key=None),
    case(TypeError, "key=0; got 0.5", key=0.5),
    case(TypeError, "single key", key=np.zeros((4, 2), np.uint32)),
    case(TypeError, r"write NUTS\(\)", method=NUTS),
    case(TypeError, "method must be a kernel", method="nuts"),
    case(ValueError, "scale must be one number", method=RandomWalk([1, 2, 3])),
    case(ValueError, "chains must be at least 1", chains=0),
    case(TypeError, "Write draws=10000", draws=1e4),
    case(ValueError, "warmup must be at least 0", warmup=-1),
    case(TypeError, "thin must be an integer", thin=True),
    case(TypeError, "progress must be True, False or None", progress="yes"),
    case(ValueError, "GB of memory.*thin", draws=10**12),
]


@pytest.mark.parametrize(("error", "message", "settings"), CASES)
def test_sample_refuses(error, message, settings):
    with pytest.raises(error, match=message):
        sx.sample(**{"logdensity": model, "init": START, "key": 0, **settings})


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: MALA(0), ValueError, "step_size must be positive"),
        (lambda: RandomWalk([1, np.nan]), ValueError, "scale must be positive"),
        (lambda: NUTS("auto"), TypeError, "step_size must be a positive number"),
        (lambda: NUTS(max_depth=50), ValueError, "max_depth must be at most 20"),
        (lambda: NUTS(target_acceptance=80), ValueError, "between 0 and 1"),
        (lambda: NUTS(0.1, target_acceptance=0.9), ValueError, "only one of the two"),
    ],
)
def test_kernels_refuse(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_integers_that_would_wrap_round_are_refused():
    with pytest.raises(ValueError, match=r"args\[0\] holds integers too large for int32"):
        sx.sample(normal, 0.0, args=(np.array([2**40]),), key=0)

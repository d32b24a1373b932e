"""Each verb, given a function of one number, so that a slip can be sent through them all."""

import jax.numpy as jnp

import stochax as sx
from stochax._core.auditing.binding import bind
from tests.support import quietly

NORMAL, WIDE = sx.distributions.Normal(0.0, 1.0), sx.distributions.Normal(0.0, 2.0)


def bell(f):
    return lambda x: 1e-9 * jnp.tanh(f(x)) - x**2 / 2


VERBS = {
    "sample": lambda f: sx.sample(bell(f), 0.0, key=0),
    "approximate": lambda f: sx.approximate(bell(f), 0.0, key=0),
    "maximize": lambda f: sx.maximize(bell(f), 1.0),
    "least_squares": lambda f: sx.least_squares(lambda x: (x - 1, bell(f)(x)), 1.0),
    "integrate": lambda f: sx.integrate(bell(f), 0.0, 1.0, key=0, n=1024),
    "expectation": lambda f: sx.expectation(jnp.cos, bell(f), proposal=WIDE, key=0, n=1024),
    "rare_event": lambda f: sx.integration.rare_event(lambda x: -bell(f)(x), 4, NORMAL, key=0),
    "tempered_smc": lambda f: sx.integration.tempered_smc(bell(f), NORMAL, key=0),
    "from_density": lambda f: sx.exact.from_density(bell(f), -5.0, 5.0),
    "from_pmf": lambda f: sx.exact.from_pmf(bell(f), 0, 5),
    "from_cdf": lambda f: sx.exact.from_cdf(lambda x: x + bell(f)(0 * x), 0.0, 1.0),
    "from_quantile": lambda f: sx.exact.from_quantile(lambda u: -bell(f)(u)),
    "accept_reject": lambda f: sx.exact.accept_reject(bell(f), WIDE, key=0, n=100),
    "importance_resample": lambda f: sx.exact.importance_resample(bell(f), WIDE, key=0, n=100),
}


def found(function, point, *args, name="f"):
    """What the audit that all verbs share says of a function, with nothing compiled."""
    notices = quietly(bind, name, function, point, args).notices
    return {notice.code: notice.message for notice in notices}

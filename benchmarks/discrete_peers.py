"""The models of `discrete_models` for NumPyro's enumeration, and for PyMC's default samplers."""

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid

from benchmarks.discrete_models import OCCASIONS

FIRST = np.arange(3.0) - 1


def for_numpyro(name, *data):
    import numpyro.distributions as dist
    from numpyro import plate, sample
    from numpyro.contrib.control_flow import scan

    y, summed = jnp.asarray(data[-1]), {"enumerate": "parallel"}

    def ordered_means():
        free = dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,))
        sample(
            "prior", dist.Normal(0, 5).expand([3]).to_event(), obs=(mean := sample("mean", free))
        )
        return mean

    def mixture():
        mean, sd = ordered_means(), sample("sd", dist.Exponential(np.ones(3)).to_event())
        share = sample("share", dist.Dirichlet(np.ones(3)))
        with plate("rows", len(y)):
            z = sample("z", dist.Categorical(share), infer=summed)
            sample("y", dist.Normal(mean[z], sd[z]), obs=y)

    def occupancy():
        a, b = (sample(k, dist.Normal(np.zeros(2), 2).to_event()) for k in ("present", "seen"))
        with plate("rows", len(y)):
            z = sample("z", dist.Bernoulli(logits=a[0] + a[1] * data[0]), infer=summed)
            sample(
                "y",
                dist.Bernoulli(z[..., None] * sigmoid(b[0] + b[1] * data[1])).to_event(1),
                obs=y,
            )

    def captures():
        real, mean = sample("real", dist.Uniform()), sample("mean", dist.Normal(0, 1.5))
        sd = sample("sd", dist.HalfNormal())
        with plate("rows", len(y)):
            chance = sigmoid(mean + sd * sample("effect", dist.Normal()))
            z = sample("z", dist.Bernoulli(real), infer=summed)
            sample("y", dist.Binomial(OCCASIONS, jnp.maximum(z * chance, 1e-30)), obs=y)

    def change_point():
        rate = sample("rate", dist.Exponential(np.full(2, 1 / 3)).to_event())
        z = sample("z", dist.Categorical(logits=np.zeros(len(y) - 1)), infer=summed)
        with plate("rows", len(y)):
            sample("y", dist.Poisson(jnp.where(np.arange(len(y)) <= z, *rate)), obs=y)

    def hidden_markov():
        mean, sd = ordered_means(), sample("sd", dist.Exponential())
        move = jnp.vstack(
            [sample("move", dist.Dirichlet(np.ones((3, 3))).to_event()), np.full(3, 1 / 3)]
        )

        def step(before, y):
            z = sample("z", dist.Categorical(move[before]), infer=dict(summed))  # scan writes to it
            sample("y", dist.Normal(mean[z], sd), obs=y)
            return z, None

        scan(step, 3, y)

    return locals()[name]


def for_pymc(name, *data):
    import pymc as pm

    y, rows, logistic = data[-1], len(data[-1]), pm.math.sigmoid
    with pm.Model() as model:
        if name in ("mixture", "hidden_markov"):
            order = pm.distributions.transforms.ordered
            mean = pm.Normal("mean", 0, 5, shape=3, transform=order, initval=FIRST)
        if name == "mixture":
            z = pm.Categorical("z", pm.Dirichlet("share", np.ones(3)), shape=rows)
            pm.Normal("y", mean[z], pm.Exponential("sd", 1, shape=3)[z], observed=y)
        elif name == "occupancy":
            a, b = (pm.Normal(k, 0, 2, shape=2) for k in ("present", "seen"))
            z = pm.Bernoulli("z", logit_p=a[0] + a[1] * data[0], initval=np.ones(rows, int))
            pm.Bernoulli("y", z[:, None] * logistic(b[0] + b[1] * data[1]), observed=y)
        elif name == "captures":
            z = pm.Bernoulli("z", pm.Uniform("real"), shape=rows, initval=np.ones(rows, int))
            effects = pm.HalfNormal("sd") * pm.Normal("effect", shape=rows)
            pm.Binomial(
                "y", OCCASIONS, z * logistic(pm.Normal("mean", 0, 1.5) + effects), observed=y
            )
        elif name == "change_point":
            z, rate = pm.DiscreteUniform("z", 1, rows - 1), pm.Exponential("rate", 1 / 3, shape=2)
            pm.Poisson("y", pm.math.switch(np.arange(rows) < z, rate[0], rate[1]), observed=y)
        else:
            z = pm.Categorical("z", np.full(3, 1 / 3), shape=rows)
            pm.Potential("moves", pm.math.log(pm.Dirichlet("move", np.ones((3, 3)))[z[:-1], z[1:]]))
            pm.Normal("y", mean[z], pm.Exponential("sd", 1), observed=y)
    return model

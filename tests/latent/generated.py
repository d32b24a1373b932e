"""Mixed, autoregressive and spatial models of random structure, size, units, priors and form.

With a normal response a model knows its exact posterior. With counts or binary data its truth is a
draw from the prior, for simulation-based calibration.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from scipy import spatial, special, stats

import stochax as sx
from benchmarks.latent_posteriors import is_right, score_against
from tests.latent import exact, terms
from tests.latent.terms import Draft

__all__ = ["calibration", "generate", "is_right", "large_lattice", "long_autoregression", "ranks"]

FITS = {
    "normal": lambda y, mean, p: norm.logpdf(y, mean, p["sigma_y"]).sum(),
    "poisson": lambda y, mean, p: jnp.sum(y * mean - jnp.exp(mean)),
    "bernoulli": lambda y, mean, p: jnp.sum(y * mean - jax.nn.softplus(mean)),
}


class Generated:
    """A model with ``logdensity``, ``init``, ``args``, ``constraints`` and a ``description``.

    Its hyperparameters are "constrained", or "unconstrained" logarithms and logits, or those in one
    "flat" vector with the effects. The quantities to check are each hyperparameter, scales by their
    logarithms, and the first and middle of each set of effects, less their prior mean.
    """

    def __init__(self, draft, response="normal", layout="constrained", kind="", ess=2500):
        self.draft, self.response, self.layout, self.kind = draft, response, layout, kind
        self.ess, self.hypers = ess, draft.hypers
        self.args = (draft.data | {"y": self._simulate()},)

        bound = layout == "constrained"
        self.leaves = {name: name if bound else f"free_{name}" for name in self.hypers}
        """For each hyperparameter, its key in the dict of parameters."""
        start = {name: np.zeros(shape) for name, shape in draft.shapes.items()}
        self.size = sum(x.size for x in start.values())
        start |= {
            leaf: float(self.hypers[name].natural(0.0)[0]) if bound else 0.0
            for name, leaf in self.leaves.items()
        }
        self._start = start
        self.init = np.zeros(self.size + len(self.hypers)) if layout == "flat" else start
        self.constraints = {name: _rule(h) for name, h in self.hypers.items()} if bound else None

        self._shown = [
            (name, k) for name, x in draft.effects.items() for k in sorted({0, len(x) // 2})
        ]
        self.truth = self._named({name: h.truth for name, h in self.hypers.items()}, draft.effects)
        form = "centred" if draft.centred else "non-centred"
        self.description = (
            f"{kind}: {', '.join(draft.words)}; {self.size} effects, {len(self.args[0]['y'])} "
            f"{response} rows; {form}, {layout}; unit {draft.unit:.2g}, "
            f"{draft.law} priors of width {draft.vagueness:g}"
        )

    def _simulate(self):
        rng, mean = self.draft.rng, self.draft.predictor()
        if self.response == "normal":
            return rng.normal(mean, self.draft.scale("sigma_y", neck=False))
        if self.response == "poisson":
            return 1.0 * rng.poisson(np.exp(np.minimum(mean, 30)))
        return 1.0 * (rng.random(len(mean)) < special.expit(mean))

    def _evaluate(self, point, data):
        """The natural parameters, their log prior, the predictor and the effects."""
        p = self.as_dict(point)
        total, mean, effects = 0.0, 0.0, {}
        for name, hyper in self.hypers.items():
            if self.layout != "constrained":
                p[name], log_jacobian = hyper.natural(p[self.leaves[name]], jnp)
                total += log_jacobian
            total += hyper.logpdf(p[name])
        for part in self.draft.parts:
            prior, share, own = part(p, data)
            total, mean, effects = total + prior, mean + share, effects | own
        return p, total, mean, effects

    def _named(self, p, effects, xp=np):
        named = {
            _label(name, h): xp.log(p[name]) if h.low is None else p[name]
            for name, h in self.hypers.items()
        }
        return named | {f"{name}_{k}": effects[name][k] for name, k in self._shown}

    def as_dict(self, point):
        return ravel_pytree(self._start)[1](point) if self.layout == "flat" else dict(point)

    @functools.cached_property
    def logdensity(self):
        def logdensity(point, data):
            p, prior, mean, _ = self._evaluate(point, data)
            return prior + FITS[self.response](data["y"], mean, p)

        return logdensity

    def quantities(self, point):
        """The quantities to check, at one point."""
        p, _, _, effects = self._evaluate(point, *self.args)
        return self._named(p, effects, jnp)

    def report(self, draws):
        """The quantities to check, from draws with the axes (chain, draw)."""
        return jax.device_get(jax.jit(jax.vmap(jax.vmap(self.quantities)))(draws))

    @functools.cached_property
    def _marginal(self):
        assert self.response == "normal", "only a normal response has an exact posterior"
        return exact.Marginal(self.draft.blocks, self._shown, self.args[0]["y"])

    def log_marginal(self, free):
        """At rows of unconstrained hyperparameters: their log posterior, and the effects' law."""
        total, h = 0.0, {}
        for (name, hyper), column in zip(self.hypers.items(), free.T, strict=True):
            # Beyond these limits rounding takes over, and the likelihood is flat or negligible.
            centre = hyper.free(hyper.truth) if hyper.low is None else 0.0
            limits = centre - (7 if name == "sigma_y" else 16), centre + 16
            h[name], _ = hyper.natural(np.clip(column, *limits))
            value, log_jacobian = hyper.natural(np.clip(column, -100, 100))
            total += hyper.law.logpdf(value) + log_jacobian
        value, means, sds = self._marginal(h)
        return total + value, means, sds

    def integrate(self, ess, seed=0):
        """An `Exact` for each quantity. Modes are sought from the truth and from each neck."""
        hypers = list(self.hypers.values())
        necks = [k for k, h in enumerate(hypers) if h.low is None and self.size < 5000]
        start = np.array([h.free(h.truth) for h in hypers])
        points = exact.weighted_points(self.log_marginal, start, necks, ess, seed)
        free, weights, means, sds = points
        columns = [
            (x if h.low is None else h.natural(x)[0],) for h, x in zip(hypers, free.T, strict=True)
        ]
        columns += zip(means.T, sds.T, strict=True)
        found = [exact.summary(weights, *column) for column in columns]
        return dict(zip(self.truth, found, strict=True))

    @functools.cached_property
    def exact(self):
        return self.integrate(self.ess)

    def score(self, reported):
        return score_against({name: row[:4] for name, row in self.exact.items()}, reported)


def _label(name, hyper):
    return f"log_{name}" if hyper.low is None else name


def _rule(hyper):
    return sx.constraints.positive if hyper.low is None else sx.constraints.interval(hyper.low, 1)


def between(rng, low, high):
    """A whole number whose logarithm is uniform."""
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))


def levels(rng, size, rows):
    """The level of each row: all are seen, some far more often than others."""
    more = rng.choice(size, rows - size, p=rng.dirichlet(np.full(size, rng.choice([1, 20]))))
    index = np.r_[np.arange(size), more]
    return np.sort(index) if rng.random() < 0.5 else rng.permutation(index)


def one_factor(m, rng):
    size, own_mean = between(rng, 8, 1000), rng.random() < 0.5
    rows = size * between(rng, 2, 15)
    terms.regression(m, rows, rng.integers(4), intercept=not own_mean)
    terms.factor(m, "group", levels(rng, size, rows), size, own_mean)


def nested(m, rng):
    schools = between(rng, 5, 80)
    rooms = schools * between(rng, 2, 8)
    school, room = levels(rng, schools, rooms), levels(rng, rooms, rooms * between(rng, 2, 8))
    additive = rng.random() < 0.5
    terms.regression(m, len(room), rng.integers(3), intercept=additive)
    if additive:
        terms.factor(m, "school", school[room], schools)
        terms.factor(m, "room", room, rooms)
    else:
        terms.hierarchy(m, room, school)


def crossed(m, rng):
    sizes = {"rater": between(rng, 8, 400), "item": between(rng, 5, 30)}
    sizes |= {"day": between(rng, 5, 10)} if rng.random() < 0.3 else {}
    rows, own_means = max(sizes.values()) * between(rng, 4, 12), rng.random() < 0.3
    terms.regression(m, rows, rng.integers(3), intercept=not own_means)
    for name, size in sizes.items():
        index = rng.permutation(levels(rng, size, rows))
        terms.factor(m, name, index, size, own_means, dense=name != "rater")


def slopes(m, rng):
    size = between(rng, 8, 250)
    index = levels(rng, size, size * between(rng, 4, 20))
    terms.regression(m, len(index), rng.integers(3), intercept=False)
    terms.correlated_slopes(m, index, size)


def observed(m, size):
    """Each time or site once, or some of them, or each several times."""
    index = np.arange(size)
    several = np.repeat(index, m.rng.integers(2, 5))
    return [index, index, index[m.rng.random(size) < 0.8], several][m.rng.integers(4)]


def series(m, rng, order):
    """An AR(1) if the order is 0, and otherwise a random walk."""
    season, period = rng.choice(["", "", "", "fixed", "drifting"]), int(rng.choice([4, 7, 12]))
    size = between(rng, 48, 250) if season else between(rng, 20, 400 if order == 2 else 1000)
    time = observed(m, size)
    terms.regression(m, len(time), rng.choice([0, 0, 1, 2]), intercept=not order)
    if order:
        terms.random_walk(m, time, size, order)
    else:
        terms.autoregression(m, time, size)
    if season == "fixed":
        terms.factor(m, "month", time % max(period, 7), max(period, 7), dense=True)
    elif season:
        terms.season(m, time, size, period)


def lattice(rows, columns):
    node = np.arange(rows * columns).reshape(rows, columns)
    pairs = (node[:-1], node[1:]), (node[:, :-1], node[:, 1:])
    return np.hstack([np.reshape(pair, (2, -1)) for pair in pairs])


def regions(rng, size):
    """The neighbours on an irregular map, in no order."""
    corners = np.sort(spatial.Delaunay(rng.random((size, 2))).simplices)
    return np.unique(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]]), axis=0).T


def field(m, rng, term):
    on_lattice = rng.random() < 0.6
    sides = between(rng, 4, 20), between(rng, 5, 35)
    edges = lattice(*sides) if on_lattice else regions(rng, between(rng, 20, 300))
    size = edges.max() + 1
    site = observed(m, size)
    terms.regression(m, len(site), rng.integers(3))
    term(m, site, edges)
    m.words[-1] += " on a lattice" if on_lattice else " on a map"
    if term is terms.intrinsic_car and size < 250 and (m.from_prior or len(site) > size):
        terms.factor(m, "region", site, size)


KINDS = {
    "one factor": one_factor,
    "nested": nested,
    "crossed": crossed,
    "slopes": slopes,
    "AR(1)": functools.partial(series, order=0),
    "RW1": functools.partial(series, order=1),
    "RW2": functools.partial(series, order=2),
    "CAR": functools.partial(field, term=terms.proper_car),
    "ICAR": functools.partial(field, term=terms.intrinsic_car),
}


def generate(seed, response="normal", kind=None):
    """The model of a seed. Unless a kind is named, consecutive seeds go through all the kinds."""
    rng, kind = np.random.default_rng(seed), kind or list(KINDS)[seed % len(KINDS)]
    while True:
        centred, laws = rng.random() < 0.65, list(terms.LAWS)
        layout = str(rng.choice(["constrained", "unconstrained", "flat"], p=[0.6, 0.25, 0.15]))
        if response == "normal":
            unit = 10 ** rng.uniform(-2, 3) if rng.random() < 0.6 else 1.0
            law, vagueness = rng.choice(laws, p=[0.4, 0.2, 0.1, 0.3]), rng.choice([1, 1, 5, 50])
            draft = Draft(
                rng, unit, law, 1 if law == "log-normal" else vagueness, centred, necks=0.2
            )
        else:
            draft = Draft(rng, 0.5, rng.choice(laws[:3]), 1, centred, from_prior=True)
        KINDS[kind](draft, rng)
        model = Generated(draft, response, layout, kind)
        y = model.args[0]["y"]
        # A choice that looks only at the data leaves calibration exact.
        if response == "normal" or 0 < np.ptp(y) <= y.max() < 1e4:
            return model


def long_autoregression(size=100_000):
    draft = Draft(np.random.default_rng(0))
    terms.regression(draft, size, 0)
    terms.autoregression(draft, np.arange(size), size, usual=(0.9, 0.9))
    return Generated(draft, kind="AR(1)", ess=1000)


def large_lattice(side=100):
    """A centred intrinsic field with a soft sum-to-zero, seen once at each site."""
    draft = Draft(np.random.default_rng(0))
    terms.regression(draft, side**2, 0)
    terms.intrinsic_car(draft, np.arange(side**2), lattice(side, side))
    return Generated(draft, kind="ICAR", ess=1000)


def ranks(model, reported, kept=99):
    """For each quantity, the rank of the truth among evenly spaced draws, as a share.

    The rank is spread at random over its cell, so that it is exactly uniform for a right sampler.
    """
    rng, found = np.random.default_rng(list(model.description.encode())), {}
    for name, truth in model.truth.items():
        draws = np.ravel(reported[name])
        draws = draws[np.linspace(0, len(draws) - 1, kept).astype(int)]
        found[name] = (np.sum(draws < truth) + rng.random()) / (kept + 1)
    return found


def calibration(all_ranks):
    """A p-value for the `ranks` of many models, which is small if they are shifted or misspread.

    The ranks of one model depend on each other, so each name is tested alone, and so is the pool of
    each model's first rank, of its second, and so on. Bonferroni's rule joins the tests.
    """
    pools = {}
    for own in all_ranks:
        for place, (name, rank) in enumerate(own.items()):
            pools.setdefault(name, []).append(rank)
            pools.setdefault(place, []).append(rank)
    found = []
    for pool in map(np.array, pools.values()):
        spread = stats.chi2.cdf(np.sum(special.ndtri(pool) ** 2), len(pool))
        found += [stats.kstest(pool, "uniform").pvalue, 2 * min(spread, 1 - spread)]
    return min(1.0, len(found) * min(found))

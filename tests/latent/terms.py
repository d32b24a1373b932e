"""The terms from which latent Gaussian models are put together.

Each term adds three things to a `Draft`: its share of the log-density in JAX, as a user would write
it; the same prior as sparse matrices, for the exact posterior; and true effects, for the data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as jstats
from jax.scipy.stats import norm
from scipy import signal, sparse, special, stats
from scipy.sparse.linalg import spsolve

from tests.latent.exact import Block

LAWS = {
    "half-normal": (lambda w: stats.halfnorm(0, w), lambda x, w: norm.logpdf(x, 0, w)),
    "exponential": (lambda w: stats.expon(0, w), lambda x, w: jstats.expon.logpdf(x, 0, w)),
    "log-normal": (
        lambda w: stats.lognorm(1, 0, w / 2),
        lambda x, w: norm.logpdf(jnp.log(2 * x / w)) - jnp.log(x),
    ),
    "half-Cauchy": (lambda w: stats.halfcauchy(0, w), lambda x, w: jstats.cauchy.logpdf(x, 0, w)),
}


class Hyper(NamedTuple):
    """A scale if ``low`` is None, and otherwise a number between that and 1."""

    law: Any
    logpdf: Callable
    truth: float
    low: float | None = None

    def natural(self, free, xp=np):
        """The value at a logarithm or a logit, and the log-Jacobian."""
        if self.low is None:
            return xp.exp(free), free
        up, down = -xp.logaddexp(0, -free), -xp.logaddexp(0, free)
        return self.low + (1 - self.low) * xp.exp(up), up + down

    def free(self, value):
        if self.low is None:
            return np.log(value)
        return special.logit((value - self.low) / (1 - self.low))


class Draft:
    """A model in the making. With ``from_prior`` the truth is a draw from the prior."""

    def __init__(self, rng, unit=1.0, law="half-normal", vagueness=1.0, centred=True, **options):
        self.rng, self.unit, self.law, self.vagueness = rng, unit, law, vagueness
        self.centred = centred
        self.from_prior, self.necks = options.get("from_prior", False), options.get("necks", 0.0)
        self.hypers, self.shapes, self.data, self.blocks, self.effects = {}, {}, {}, {}, {}
        self.words = []
        self.parts = []
        """Each maps parameters and data to a log prior, a share of the predictor, and effects."""

    def scale(self, name, size=1.0, neck=True):
        """Add a scale of about ``size`` units, and give its true value."""
        law, logpdf = LAWS[self.law]
        width, truth = size * self.unit * self.vagueness, size * self.unit
        truth *= np.exp(self.rng.uniform(-1.2, 0.4))
        if self.from_prior:
            truth = law(width).rvs(random_state=self.rng)
        elif neck and self.rng.random() < self.necks:
            truth /= 100
            self.words.append(f"{name} near 0")
        self.hypers[name] = Hyper(law(width), lambda x: logpdf(x, width), truth)
        return truth

    def share(self, name, low, usual):
        """Add a number between ``low`` and 1 under a Beta(2, 2) law, and give its true value."""
        law = stats.beta(2, 2, low, 1 - low)
        truth = law.rvs(random_state=self.rng) if self.from_prior else self.rng.uniform(*usual)
        self.hypers[name] = Hyper(
            law, lambda x: jstats.beta.logpdf(x, 2, 2, low, 1 - low), truth, low
        )
        return truth

    def coefficients(self, sizes):
        """The widths of normal priors for numbers of about so many units, and their true values."""
        sizes = self.unit * np.asarray(sizes, float)
        widths = 2 * self.vagueness * sizes
        return widths, (widths if self.from_prior else sizes) * self.rng.normal(size=sizes.shape)

    def add(self, name, truth, design, pieces, weights, log_norm, basis=None, border=0):
        basis = identity(len(truth)) if basis is None else basis
        self.effects[name] = truth
        self.blocks[name] = Block(design, basis, pieces, weights, log_norm, border)

    def predictor(self):
        return sum(self.blocks[name].design @ truth for name, truth in self.effects.items())


def identity(size):
    return sparse.eye_array(size, format="csr")


def picking(index, size):
    return identity(size)[index]


def gram(matrix):
    return matrix.T @ matrix


def pinned(free):
    """A basis of the columns of ``free``, and then of each later entry alone."""
    size, count = free.shape
    return sparse.hstack([sparse.csr_array(free), identity(size)[:, count:]], format="csr")


def add_fixed(m, name, x, sizes):
    widths, truth = m.coefficients(sizes)
    piece, design = sparse.diags_array(widths**-2), sparse.csr_array(x)
    m.add(name, truth, design, [piece], lambda h: [1], lambda h: 0, border=len(widths))
    m.shapes[name] = len(widths)
    return widths


def add_exchangeable(m, name, index, size, dense=False):
    sigma = f"sigma_{name}"
    truth = m.scale(sigma) * m.rng.normal(size=size)
    prior = [identity(size)], lambda h: [h[sigma] ** -2], lambda h: -size * np.log(h[sigma])
    m.add(name, truth, picking(index, size), *prior, border=size * dense)
    m.shapes[name], m.data[name] = size, index


def exchangeable(m, p, name, mean=0.0):
    """The log prior of effects about a mean, and the effects."""
    if m.centred:
        return norm.logpdf(p[name], mean, p[f"sigma_{name}"]).sum(), p[name]
    return norm.logpdf(p[name]).sum(), mean + p[f"sigma_{name}"] * p[name]


def regression(m, rows, covariates, intercept=True):
    """An intercept, and covariates in units of their own."""
    if not covariates + intercept:
        return
    units = 10 ** m.rng.uniform(-1, 1, covariates)
    x = units * (m.rng.normal(size=(rows, covariates)) + m.rng.choice([0, 0, 2], covariates))
    m.data["x"] = np.column_stack([np.ones((rows, int(intercept))), x])
    widths = add_fixed(m, "beta", m.data["x"], [*[1.5] * intercept, *(0.3 / units)])

    def part(p, data):
        return norm.logpdf(p["beta"], 0, widths).sum(), data["x"] @ p["beta"], {"beta": p["beta"]}

    m.parts.append(part)
    m.words += [f"{covariates} covariates"] * bool(covariates)


def factor(m, name, index, size, own_mean=False, dense=False):
    """An effect for each level, about zero or about a mean of their own."""
    add_exchangeable(m, name, index, size, dense)
    mu = f"mu_{name}"
    width = add_fixed(m, mu, np.ones((len(index), 1)), [1.5]) if own_mean else None

    def part(p, data):
        mean = p.get(mu, 0.0)
        prior, effect = exchangeable(m, p, name, mean)
        prior += norm.logpdf(mean, 0, width).sum() if own_mean else 0
        return prior, effect[data[name]], {name: effect - mean, mu: mean}

    m.parts.append(part)
    m.words.append(f"{size} of {name}" + " about a mean" * own_mean)


def hierarchy(m, room, school):
    """Rooms about their schools, and schools about a mean."""
    width = add_fixed(m, "mu", np.ones((len(room), 1)), [1.5])
    add_exchangeable(m, "school", school[room], school.max() + 1)
    add_exchangeable(m, "room", room, len(school))
    m.data["school"] = school

    def part(p, data):
        upper, schools = exchangeable(m, p, "school", p["mu"])
        lower, rooms = exchangeable(m, p, "room", schools[data["school"]])
        shown = {
            "mu": p["mu"],
            "school": schools - p["mu"],
            "room": rooms - schools[data["school"]],
        }
        return norm.logpdf(p["mu"], 0, width).sum() + upper + lower, rooms[data["room"]], shown

    m.parts.append(part)
    m.words.append(f"{len(school)} rooms about {school.max() + 1} schools")


def correlated_slopes(m, index, size):
    """An intercept and a slope for each level, with a correlation under LKJ(2)."""
    rows, names = len(index), ["sigma_intercept", "sigma_slope", "correlation"]
    x = m.rng.normal(size=rows) if m.rng.random() < 0.6 else 1.0 * (m.rng.random(rows) < 0.3)
    columns = np.column_stack([np.ones(rows), x])
    widths = add_fixed(m, "mu", columns, [1.5, 0.5])

    def root(a, b, r, xp):
        return xp.array([[a, 0], [b * r, b * xp.sqrt(1 - r**2)]])

    def weights(h):
        a, b, r = (h[name] for name in names)
        return [w / (1 - r**2) for w in (a**-2, b**-2, -r / (a * b))]

    def log_norm(h):
        a, b, r = (h[name] for name in names)
        return -size * np.log(a * b * np.sqrt(1 - r**2))

    def part(p, data):
        lower, effect = root(*(p[name] for name in names), jnp), p["effect"]
        if m.centred:
            prior = jstats.multivariate_normal.logpdf(effect, p["mu"], lower @ lower.T).sum()
        else:
            prior, effect = norm.logpdf(effect).sum(), p["mu"] + effect @ lower.T
        mean = effect[data["group"], 0] + effect[data["group"], 1] * data["slope_x"]
        shown = {"mu": p["mu"], "effect": (effect - p["mu"]).ravel()}
        return prior + norm.logpdf(p["mu"], 0, widths).sum(), mean, shown

    true_root = root(m.scale(names[0]), m.scale(names[1]), m.share(names[2], -1, (-0.8, 0.8)), np)
    truth = (m.rng.normal(size=(size, 2)) @ true_root.T).ravel()
    design = picking(2 * index, 2 * size) + sparse.diags_array(x) @ picking(2 * index + 1, 2 * size)
    cells = np.diag([1.0, 0]), np.diag([0, 1.0]), 1 - np.eye(2)
    pieces = [sparse.kron(identity(size), cell, format="csr") for cell in cells]
    m.add("effect", truth, design, pieces, weights, log_norm)
    m.shapes["effect"] = (size, 2)
    m.data |= {"group": index, "slope_x": x}
    m.parts.append(part)
    m.words.append(f"{size} correlated intercepts and slopes")


def autoregression(m, time, size, usual=(0.3, 0.98)):
    """A stationary AR(1). If not centred, it is a scaled series or is built from its shocks."""
    sigma, phi = m.scale("sigma_state"), m.share("phi", -1, usual)
    from_shocks = not m.centred and m.rng.random() < 0.5

    def weights(h):
        return [w / h["sigma_state"] ** 2 for w in (1, h["phi"] ** 2, -h["phi"])]

    def log_norm(h):
        return np.log(1 - h["phi"] ** 2) / 2 - size * np.log(h["sigma_state"])

    def part(p, data):
        x, phi, sd = p["state"], p["phi"], p["sigma_state"] if m.centred else 1.0
        if from_shocks:
            prior, shocks = norm.logpdf(x).sum(), x.at[0].divide(jnp.sqrt(1 - phi**2))
            _, x = jax.lax.scan(lambda last, e: (phi * last + e,) * 2, jnp.zeros_like(x[0]), shocks)
        else:
            prior = norm.logpdf(x[0], 0, sd / jnp.sqrt(1 - phi**2))
            prior += norm.logpdf(x[1:], phi * x[:-1], sd).sum()
        x = x if m.centred else p["sigma_state"] * x
        return prior, x[data["time"]], {"state": x}

    shocks = sigma * m.rng.normal(size=size)
    shocks[0] /= np.sqrt(1 - phi**2)
    inside, beside = np.r_[0, np.ones(size - 2), 0], sparse.eye_array(size, k=1)
    pieces = [identity(size), sparse.diags_array(inside), beside + beside.T]
    truth = signal.lfilter([1], [1, -phi], shocks)
    m.add("state", truth, picking(time, size), pieces, weights, log_norm)
    m.shapes["state"], m.data["time"] = size, time
    m.parts.append(part)
    m.words.append(f"AR(1) of {size}" + " from shocks" * from_shocks)


def add_recurrence(m, name, time, taps, free, sizes, step):
    """A series ``free @ start`` plus a part whose convolution with ``taps`` is white noise."""
    (size, order), sigma = free.shape, f"sigma_{name}"
    widths, start = m.coefficients(sizes)
    shocks = m.scale(sigma, step) * m.rng.normal(size=size - order)
    truth = free @ start + np.r_[np.zeros(order), signal.lfilter([1], taps, shocks)]
    steps = sparse.diags_array(taps[::-1], offsets=range(order + 1), shape=(size - order, size))
    basis, first = pinned(free), sparse.diags_array(np.r_[widths**-2, np.zeros(size - order)])
    prior = lambda h: [1, h[sigma] ** -2], lambda h: (order - size) * np.log(h[sigma])
    m.add(name, truth, picking(time, size), [first, gram(steps @ basis)], *prior, basis, order)
    m.shapes[name], m.data["time"] = size, time
    return widths


def random_walk(m, time, size, order):
    """Its first value and, in the second order, its first step have wide priors."""
    taps, free = np.poly(np.ones(order)), np.vander(np.arange(size), order, increasing=True)
    step = (1 if m.from_prior else 4) * size ** (0.5 - order)
    widths = add_recurrence(m, "level", time, taps, 1.0 * free, [1.5, 1 / size][:order], step)

    def part(p, data):
        x = p["level"]
        if m.centred:
            start = jnp.append(x[0], jnp.diff(x[:order]))
            prior = norm.logpdf(jnp.diff(x, order), 0, p["sigma_level"]).sum()
        else:
            start, prior, x = x[:order], norm.logpdf(x[order:]).sum(), p["sigma_level"] * x[order:]
            for first in start[::-1]:
                x = jnp.cumsum(jnp.append(first, x))
        return prior + norm.logpdf(start, 0, widths).sum(), x[data["time"]], {"level": x}

    m.parts.append(part)
    m.words.append(f"walk of order {order} and {size} steps")


def season(m, time, size, period):
    """Each sum over one period is small. It is always centred."""
    free = np.vstack([np.eye(period - 1), -np.ones(period - 1)])[np.arange(size) % period]
    sizes, step = np.full(period - 1, 0.4), (period / size) ** 0.5 / 2
    widths = add_recurrence(m, "season", time, np.ones(period), free, sizes, step)

    def part(p, data):
        x = p["season"]
        prior = norm.logpdf(jnp.convolve(x, jnp.ones(period), "valid"), 0, p["sigma_season"]).sum()
        return prior + norm.logpdf(x[: period - 1], 0, widths).sum(), x[data["time"]], {"season": x}

    m.parts.append(part)
    m.words.append(f"drifting season of {period}")


def incidence(m, site, edges):
    """The differences along edges, of a field that this declares."""
    size = edges.max() + 1
    m.shapes["field"] = size
    m.data |= {"site": site, "node1": edges[0], "node2": edges[1]}
    return picking(edges[0], size) - picking(edges[1], size), size


def proper_car(m, site, edges):
    """The precision is (degrees − alpha·adjacency) / sigma²."""
    differences, size = incidence(m, site, edges)
    sigma, alpha = m.scale("sigma_field", 2), m.share("alpha", 0, (0.5, 0.99))
    degree = gram(differences).diagonal()
    degrees, scaling = sparse.diags_array(degree), sparse.diags_array(degree**-0.5)
    adjacency = degrees - gram(differences)
    spectrum = np.linalg.eigvalsh((scaling @ adjacency @ scaling).toarray())

    def weights(h):
        return [h["sigma_field"] ** -2, -h["alpha"] * h["sigma_field"] ** -2]

    def log_norm(h):
        return np.log1p(-np.outer(h["alpha"], spectrum)).sum(1) / 2 - size * np.log(
            h["sigma_field"]
        )

    def part(p, data):
        x, sd = p["field"], p["sigma_field"] if m.centred else 1.0
        square = data["degree"] @ x**2 - 2 * p["alpha"] * x[data["node1"]] @ x[data["node2"]]
        prior = jnp.log1p(-p["alpha"] * data["spectrum"]).sum() / 2 - size * jnp.log(sd)
        x = x if m.centred else p["sigma_field"] * x
        return prior - square / (2 * sd**2), x[data["site"]], {"field": x}

    root = np.linalg.cholesky((degrees - alpha * adjacency).toarray())
    truth = sigma * np.linalg.solve(root.T, m.rng.normal(size=size))
    m.add("field", truth, picking(site, size), [degrees, adjacency], weights, log_norm)
    m.data |= {"degree": degree, "spectrum": spectrum}
    m.parts.append(part)
    m.words.append(f"proper CAR of {size}")


def intrinsic_car(m, site, edges):
    """Neighbours differ by N(0, sigma), and the sum is softly held at zero."""
    differences, size = incidence(m, site, edges)
    sigma = m.scale("sigma_field", 1.5)

    def sd_of_sum(sigma):
        return 0.001 * size * (m.unit if m.centred else sigma)

    def part(p, data):
        x, sd = p["field"], p["sigma_field"] if m.centred else 1.0
        prior = -jnp.sum((x[data["node1"]] - x[data["node2"]]) ** 2) / (2 * sd**2)
        prior += norm.logpdf(x.sum(), 0, sd_of_sum(1.0)) - (size - 1) * jnp.log(sd)
        x = x if m.centred else p["sigma_field"] * x
        return prior, x[data["site"]], {"field": x}

    rest = differences[:, 1:]
    shocks = sigma * m.rng.normal(size=rest.shape[0])
    truth = np.r_[0, spsolve(gram(rest).tocsc(), rest.T @ shocks)]
    truth += (sd_of_sum(sigma) * m.rng.normal() - truth.sum()) / size
    # The dense term of the sum is the Schur complement of one more entry, a Lagrange multiplier.
    basis = sparse.hstack([sparse.csr_array((size, 1)), pinned(np.ones((size, 1)))], format="csr")
    extra = picking([0], size + 1)
    link = extra.T @ sparse.csr_array(np.ones((1, size)) @ basis)
    pieces = [gram(differences @ basis), link + link.T, gram(extra)]

    def weights(h):
        return [h["sigma_field"] ** -2, 1, -(sd_of_sum(h["sigma_field"]) ** 2)]

    def log_norm(h):
        return (1 - size) * np.log(h["sigma_field"])

    m.add("field", truth, picking(site, size), pieces, weights, log_norm, basis, border=2)
    m.parts.append(part)
    m.words.append(f"ICAR of {size}")

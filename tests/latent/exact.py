"""The exact posterior of a linear Gaussian model, from NumPy and SciPy alone.

Given the hyperparameters h, the effects are integrated out by a banded Cholesky factor with a dense
border. The few entries of h are then integrated by adaptive importance sampling.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special, stats
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

FREEDOM, BATCH, COMPONENTS = 5, 512, 10


class Block(NamedTuple):
    """Effects ``basis @ z``, where z has the precision Σ weight·piece.

    A basis whose first columns span what a prior leaves free keeps tiny scales accurate.
    """

    design: sparse.sparray
    basis: sparse.sparray
    pieces: list
    weights: Callable
    log_norm: Callable
    """The log of the prior's normalising factor, up to a constant."""
    border: int
    """How many of the first entries of z meet too many others to lie in a band."""


class Exact(NamedTuple):
    mean: float
    error: float
    sd: float
    quantile: float
    """The 5% quantile."""
    sd_error: float
    share_error: float
    """The standard error of the share of the posterior that lies below `quantile`."""


class Marginal:
    """For y ~ N(Σ design·effects, sigma_y): the likelihood of h, and the law of some effects.

    The precision is bordered by the data and by the effects to show. Its Schur complement then
    holds the sum of squares, and their means and variances.
    """

    def __init__(self, blocks, shown, y):
        self.blocks, self.count = list(blocks.values()), len(y)
        sizes = [block.basis.shape[1] for block in self.blocks]
        starts, size = np.cumsum([0, *sizes]), sum(sizes)
        total = size + 1 + len(shown)

        def placed(matrix, row, column):
            m = sparse.coo_array(matrix)
            return sparse.csr_array((m.data, (m.row + row, m.col + column)), (total, total))

        fit = sparse.hstack([*(b.design @ b.basis for b in self.blocks), y[:, None]])
        start_of = dict(zip(blocks, starts, strict=False))
        link = sum(
            placed(sparse.csr_array(blocks[name].basis)[[index]], size + 1 + k, start_of[name])
            for k, (name, index) in enumerate(shown)
        )
        pieces = [link + link.T, placed(fit.T @ fit, 0, 0)]
        pieces += [placed(q, at, at) for name, at in start_of.items() for q in blocks[name].pieces]

        border = [at + k for name, at in start_of.items() for k in range(blocks[name].border)]
        inner, outer = np.setdiff1d(np.arange(size), border), np.r_[border, size:total].astype(int)
        pattern = sparse.csr_matrix(sum(map(abs, pieces))[inner][:, inner])
        inner = inner[reverse_cuthill_mckee(pattern, symmetric_mode=True)]
        lower = [sparse.tril(q[inner][:, inner], format="coo") for q in pieces]
        width = 1 + max(np.max(q.row - q.col, initial=0) for q in lower)
        self.bands = np.zeros((len(pieces), len(inner), width))
        for band, q in zip(self.bands, lower, strict=True):
            band[q.col, q.row - q.col] = q.data
        self.sides = np.array([q[outer][:, inner].toarray() for q in pieces])
        self.corners = np.array([q[outer][:, outer].toarray() for q in pieces])
        self.border = len(border)

    def __call__(self, h):
        """For a dict of vectors: log p(y | h) up to a constant, and the effects' means and sds."""
        weights = [1, h["sigma_y"] ** -2, *(w for b in self.blocks for w in b.weights(h))]
        weights = np.column_stack(np.broadcast_arrays(*weights))
        value = sum(b.log_norm(h) for b in self.blocks) - self.count * np.log(h["sigma_y"])
        schur, k = np.tensordot(weights, self.corners, 1), self.border
        bands, sides = (x.reshape(len(x), -1) for x in (self.bands, self.sides))
        for i, w in enumerate(weights):
            band = (w @ bands).reshape(self.bands.shape[1:]).T
            root, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
            if failed:  # only at absurd scales
                value[i], schur[i] = -np.inf, np.eye(len(schur[i]))
                continue
            side = (w @ sides).reshape(self.sides.shape[1:]).T
            solved, _ = lapack.dtbtrs(root, side, uplo="L", overwrite_b=1)
            schur[i] -= solved.T @ solved
            value[i] -= np.log(root[0]).sum()
        log_size = np.linalg.slogdet(schur[:, :k, :k])[1]
        singular = ~np.isfinite(log_size)
        schur[singular], log_size[singular] = np.eye(schur.shape[1]), np.inf
        corner, side = schur[:, :k, :k], schur[:, :k, k:]
        rest = schur[:, k:, k:] - side.transpose(0, 2, 1) @ np.linalg.solve(corner, side)
        value -= (log_size + abs(rest[:, 0, 0])) / 2
        return value, -rest[:, 0, 1:], np.sqrt(abs(np.einsum("ijj->ij", rest)[:, 1:])) + 1e-300


class Mixture(NamedTuple):
    """Student laws."""

    shares: np.ndarray
    centres: np.ndarray
    covariances: np.ndarray

    def sample(self, rng):
        u = stats.qmc.Sobol(2 + self.centres.shape[1], seed=rng).random(BATCH) + 2.0**-31
        k = np.searchsorted(np.cumsum(self.shares)[:-1], u[:, 0])
        z = special.ndtri(u[:, 2:]) * np.sqrt(FREEDOM / special.chdtri(FREEDOM, u[:, 1:2]))
        return self.centres[k] + np.einsum("nij,nj->ni", np.linalg.cholesky(self.covariances)[k], z)

    def densities(self, x):
        """Of each component, times its share, up to one factor."""
        inverse = np.linalg.inv(np.linalg.cholesky(self.covariances))
        z = inverse @ (x.T - self.centres[..., None])
        shape = (1 + np.sum(z**2, axis=1) / FREEDOM) ** (-(FREEDOM + x.shape[1]) / 2)
        return (self.shares * np.linalg.det(inverse))[:, None] * shape


def about_modes(log_density, start, necks):
    """Student laws at a mode, and at the best point far down each axis in ``necks``.

    Where two scales can stand in for each other, the posterior has a long thin arm along each.
    """
    steps = 1e-3 * np.eye(len(start))

    def cost(x):
        value = np.nan_to_num(-log_density(x + np.vstack([0 * x, steps, -steps])), posinf=1e100)
        ahead, behind = np.split(value[1:], 2)
        return value[0], (ahead - behind) / 2e-3

    def covariance(x):
        hessian = np.array([cost(x + 10 * e)[1] - cost(x - 10 * e)[1] for e in steps]) / 2e-2
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        return vectors / np.maximum(values / 2, 0.3) @ vectors.T

    def descend(x, held=None):
        bounds = [(v, v) if k == held else (v - 15, v + 15) for k, v in enumerate(x)]
        options = {"gtol": 0.05, "maxfun": 40}
        return optimize.minimize(cost, x, jac=True, bounds=bounds, options=options)

    found = [descend(start)]
    arms = [descend(found[0].x - 4e3 * steps[k], held=k) for k in necks]
    found += [*arms, *(descend(arm.x) for arm in arms)]
    modes = np.array([f.x for f in found if f.fun < min(g.fun for g in found) + 20])
    return Mixture(np.full(len(modes), 1 / len(modes)), modes, np.array([*map(covariance, modes)]))


def refitted(rng, x, log_weights):
    """A mixture near weighted points, by a few rounds of EM, with one wide component for safety."""
    weights = special.softmax(np.minimum(log_weights, np.sort(log_weights)[-30]))
    x = x[rng.choice(len(x), 1500, p=weights)]
    spread = np.cov(x.T)
    law = Mixture(np.ones(COMPONENTS), x[:COMPONENTS], np.array([spread / 2] * COMPONENTS))
    for _ in range(15):
        owned = law.densities(x) + 1e-300
        owned /= owned.sum(0)
        counts = owned.sum(1)
        centres = owned @ x / counts[:, None]
        offsets = x - centres[:, None]
        scatter = offsets.transpose(0, 2, 1) * owned[:, None] @ offsets + spread / 10
        law = Mixture(counts / len(x), centres, 0.8 * scatter / (1 + counts[:, None, None]))
    law, wide = law._replace(shares=0.95 * law.shares), (0.05, x.mean(0), 2 * spread)
    return Mixture(*(np.concatenate([a, [b]]) for a, b in zip(law, wide, strict=True)))


def weighted_points(evaluate, start, necks, ess, seed):
    """Points, their weights, and the rest of what ``evaluate`` gives beside a log-density.

    Each point is weighed against all the proposals together. Every second proposal follows a
    flattened density, to reach the thin tails that can make up much of a variance.
    """
    rng, batches = np.random.default_rng(seed), []
    laws, proposed = [about_modes(lambda x: evaluate(x)[0], start, necks)], np.zeros(0)
    for done in range(1, 100):
        new = laws[-1].sample(rng)
        batches.append((new, *evaluate(new)))
        x, value, *rest = map(np.concatenate, zip(*batches, strict=True))
        earlier = sum((law.densities(new).sum(0) for law in laws[:-1]), np.zeros(BATCH))
        proposed = np.append(proposed, earlier) + laws[-1].densities(x).sum(0)
        weights = special.softmax(value - np.log(proposed))
        squares = (x - weights @ x) ** 2
        sd_errors = np.sqrt(weights**2 @ (squares / (weights @ squares) - 1) ** 2) / 2
        if done > 2 and max(weights @ weights, sd_errors.max() ** 2) < 1 / ess:
            return x, weights, *rest
        laws.append(refitted(rng, x, (0.4 if done % 2 else 1) * value - np.log(proposed)))
    raise AssertionError("importance sampling has not settled")


def summary(weights, means, sds=None):
    """Of weighted points, or of a mixture of normal laws. Errors are those of independent draws."""

    def error(values):
        return float(np.linalg.norm(weights * (values - weights @ values)))

    mean = weights @ means
    squares = (means - mean) ** 2 + (0 if sds is None else sds**2)
    sd = np.sqrt(weights @ squares)

    def below(x):
        return means < x if sds is None else special.ndtr((x - means) / sds)

    ends = mean - 5 * sd, mean + sd
    quantile = optimize.brentq(lambda x: weights @ below(x) - 0.05, *ends, xtol=1e-6 * sd)
    errors = error(squares) / (2 * sd), error(below(quantile))
    return Exact(*map(float, (mean, error(means), sd, quantile, *errors)))

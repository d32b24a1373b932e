"""One use of each distribution, transform and way of composing them that PyMC offers."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms as tr
from pymc.pytensorf import collect_default_updates

V, EYE = np.array([1.0, 2.0, 1.5]), np.eye(3)
COV, RING = np.diag(V) + 0.3, 1 - np.eye(3, dtype=int)
GAPPY = np.array([[1.0, np.nan, 1.5], [0.5, 2.0, 1.0]])


def shares(t):
    return pt.stack([0.3 * t, 0.2, 0.8 - 0.3 * t])


def each(names, arguments):
    return dict.fromkeys(names.split(), arguments)


def walk(t, **more):
    return {"init_dist": pm.Normal.dist(0, t), "steps": 3} | more


def vector_walk(t, **more):
    return {"mu": V, "init_dist": pm.MvNormal.dist(V, COV), "steps": 2} | more


LAWS = {
    **each("ChiSquared Exponential HalfCauchy HalfNormal Poisson", lambda t: [2 * t]),
    **each("Bernoulli Geometric", lambda t: [0.4 * t]),
    **each("Beta Cauchy Gamma Gumbel InverseGamma Kumaraswamy Laplace", lambda t: [2 * t, 3 * t]),
    **each("LogNormal Logistic LogitNormal Moyal Normal Rice VonMises", lambda t: [t, 2 * t]),
    **each("HalfStudentT NegativeBinomial Uniform Wald Weibull Pareto", lambda t: [t, 3 * t]),
    **each("DiscreteWeibull HurdlePoisson ZeroInflatedPoisson", lambda t: [0.4 * t, 3 * t]),
    **each("HurdleGamma HurdleLogNormal HurdleNegativeBinomial", lambda t: [0.4 * t, t, t]),
    **each("AsymmetricLaplace SkewNormal", lambda t: [t, t, t]),
    **each("Categorical Dirichlet", lambda t: [shares(t)]),
    **each("Multinomial DirichletMultinomial", lambda t: [5, shares(t)]),
    **each("OrderedLogistic OrderedProbit", lambda t: [t, t * np.cumsum(V)]),
    "AR": lambda t: walk(t, rho=pt.stack([t / 2]), sigma=t),
    "BetaBinomial": lambda t: {"alpha": t, "beta": 2 * t, "n": 5},
    "Binomial": lambda t: [5, 0.4 * t],
    "CAR": lambda t: [V, RING, 0.4 * t, t],
    "Censored": lambda t: [pm.Normal.dist(0, t), -0.3, 0.5],
    "CustomDist": lambda t: [t, {"dist": lambda t, size: 2 * pm.Laplace.dist(0, t, size=size)}],
    "DiracDelta": lambda t: [1.0],
    "DiscreteUniform": lambda t: [0, 4],
    "EulerMaruyama": lambda t: walk(t, dt=0.1, sde_fn=lambda x, s: (-x, s), sde_pars=(t,)),
    "ExGaussian": lambda t: {"mu": t, "sigma": t, "nu": t},
    "Flat": lambda t: [],
    "GARCH11": lambda t: {
        "omega": t,
        "alpha_1": 0.2,
        "beta_1": t / 4,
        "initial_vol": t,
        "steps": 3,
    },
    "GaussianRandomWalk": lambda t: walk(t, mu=t, sigma=t),
    "HalfFlat": lambda t: [],
    "HyperGeometric": lambda t: [10, 4, 5],
    "ICAR": lambda t: [RING, t],
    "Interpolated": lambda t: [np.cumsum(V), V],
    "KroneckerNormal": lambda t: {"mu": np.zeros(9), "covs": [t * COV, COV], "sigma": t},
    "LKJCholeskyCov": lambda t: [2.0, 3, pm.HalfNormal.dist(t, shape=3), {"compute_corr": False}],
    "LKJCorr": lambda t: [3, 2.0],
    "MatrixNormal": lambda t: {"mu": EYE, "rowcov": t * COV, "colcov": COV},
    "Mixture": lambda t: [shares(t), pm.Gamma.dist(V, t)],
    "MvGaussianRandomWalk": lambda t: vector_walk(t, cov=t * COV),
    "MvNormal": lambda t: [V, t * COV],
    "MvStudentT": lambda t: {"nu": 4 * t, "mu": V, "scale": t * COV},
    "MvStudentTRandomWalk": lambda t: vector_walk(t, nu=4 * t, scale=t * COV),
    "NormalMixture": lambda t: [shares(t), V, t],
    "OrderedMultinomial": lambda t: [t, t * np.cumsum(V), 5],
    "PolyaGamma": lambda t: [t, t],
    "RandomWalk": lambda t: walk(t, innovation_dist=pm.Laplace.dist(0, t)),
    "Simulator": lambda t: [lambda rng, t, size: rng.normal(t, size=size), t],
    "SkewStudentT": lambda t: [2 * t, 3 * t],
    "StickBreakingWeights": lambda t: [2 * t, 3],
    "StudentT": lambda t: {"nu": 4 * t, "mu": t, "sigma": t},
    "Triangular": lambda t: [-t, 2 * t, 0.5],
    "Truncated": lambda t: [pm.Gumbel.dist(0, t), -t, 2 * t],
    "TruncatedNormal": lambda t: {"mu": 0, "sigma": t, "lower": [-np.inf, -1, 0], "upper": t},
    "Wishart": lambda t: [5, t * COV],
    "ZeroInflatedBinomial": lambda t: [0.4 * t, 5, 0.4 * t],
    "ZeroInflatedNegativeBinomial": lambda t: [0.4 * t, t, t],
    "ZeroSumNormal": lambda t: {"sigma": t, "shape": (2, 3), "n_zerosum_axes": 2},
}
"""The arguments of each: a list, a dict of keywords, or a list that ends with such a dict."""
NO_LAWS = {
    *("Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"),
    *("DensityDist", "Lognormal", "WishartBartlett"),
}
"""These are abstract, or other names for the cases above."""


def transformed(transform, start=V, law=pm.Normal):
    return lambda t: law("x", 1, t, shape=3, default_transform=transform, initval=start)


TRANSFORMS = {
    "Chain": transformed(tr.Chain([tr.log, tr.ordered]), np.sort(V)),
    "CholeskyCovPacked": transformed(tr.CholeskyCovPacked(2)),
    "Interval": transformed(tr.Interval(bounds_fn=lambda *given: (-given[-1], None))),
    "ZeroSumTransform": transformed(tr.ZeroSumTransform([-1]), V - 1.5),
    "circular": transformed(tr.circular),
    "log": transformed(tr.log),
    "log_exp_m1": transformed(tr.log_exp_m1),
    "logodds": transformed(tr.logodds, V / 3),
    "ordered": lambda t: pm.Gamma("x", 2, t, shape=3, transform=tr.ordered),
    "simplex": transformed(tr.simplex, V / 4.5),
    "sum_to_1": transformed(tr.sum_to_1, V / 4.5),
}


def named(names, count):
    def write(name):
        return lambda t: getattr(pmd, name)("x", *[pmd.as_xtensor(t)] * count, dims="k")

    return {name: write(name) for name in names.split()}


def along(values):
    return pmd.as_xtensor(values, dims=("k", "j")[: np.ndim(values)])


DIMS = {
    **named("Flat HalfFlat", 0),
    **named("Exponential HalfCauchy HalfNormal", 1),
    **named("Beta Cauchy Gamma HalfStudentT InverseGamma Laplace LogNormal Normal Weibull", 2),
    "Categorical": lambda t: pmd.Categorical(
        "y", along(shares(t)), core_dims="k", observed=pmd.as_xtensor(1)
    ),
    "Censored": lambda t: pmd.Censored(
        "y", pmd.Normal.dist(0, pmd.as_xtensor(t)), lower=1, upper=2, observed=along(V), dims="k"
    ),
    "Dirichlet": lambda t: pmd.Dirichlet("x", along(t * V), core_dims="k"),
    "MvNormal": lambda t: pmd.MvNormal("x", along(V), cov=along(t * COV), core_dims=("k", "j")),
    "StudentT": lambda t: pmd.StudentT("x", 4, 0, pmd.as_xtensor(t), dims="k"),
    "TruncatedNormal": lambda t: pmd.TruncatedNormal("x", 0, pmd.as_xtensor(t), lower=1, dims="k"),
    "Uniform": lambda t: pmd.Uniform("x", 0, along(V), dims=("k", "j")),
    "ZeroSumNormal": lambda t: pmd.ZeroSumNormal("x", pmd.as_xtensor(t), core_dims="k", dims="k"),
}


def nested(t):
    with pm.Model("inner"):
        pm.Normal("y", pm.Uniform("x", 0, t), observed=pm.Data("seen", V))


def scanned(t):
    def dist(t, size):
        def step(before, t):
            return (x := pm.Normal.dist(before, t)), collect_default_updates([x])

        return pytensor.scan(step, outputs_info=[pt.zeros(())], non_sequences=[t], n_steps=3)[0]

    pm.CustomDist("y", t, dist=dist, observed=V)


def mixed_supports(t):
    laws = [pm.LogNormal.dist(0, t), pm.Normal.dist(0, t), pm.Weibull.dist(t, t)]
    pm.Mixture("y", shares(t), laws, observed=V - 1.5)


MODELS = {
    **TRANSFORMS,
    **{f"dims.{name}": write for name, write in DIMS.items()},
    "nested": nested,
    "scan": scanned,
    "mixed supports": mixed_supports,
    "imputed": lambda t: pm.Gamma("y", t * V, t, observed=GAPPY),
    "imputed truncated": lambda t: pm.Truncated("y", pm.Laplace.dist(t, t), 0, 3, observed=GAPPY),
    "imputed mixture": lambda t: pm.NormalMixture("y", shares(t), V, t, observed=GAPPY),
    "truncated above": lambda t: pm.Truncated("x", pm.Gamma.dist(2, t), upper=t),
    "truncated t": lambda t: pm.Truncated("x", pm.StudentT.dist(4 * t, mu=t), lower=0),
    "potential": lambda t: pm.Potential("pull", pm.logcdf(pm.Weibull.dist(t, t), V)),
    "total_size": lambda t: pm.Normal("y", 0, t, observed=V, total_size=30),
    "censored counts": lambda t: pm.Censored("y", pm.Poisson.dist(t), 0, 2, observed=[0, 1, 2]),
    "censored in part": lambda t: pm.Censored(
        "y", pm.Weibull.dist(t, t), None, [1, np.inf, 3], observed=V
    ),
    "powers": lambda t: pm.Binomial("y", 3, (t / 2) ** np.arange(3), observed=[3, 1, 0]),
    "zero rate": lambda t: pm.Poisson("y", t * np.arange(3), observed=[0, 1, 0]),
    "maximum": lambda t: pm.CustomDist(
        "y", t, dist=lambda t, size: pm.Normal.dist(0, t, size=3).max(), observed=1.0
    ),
    "own logp": lambda t: pm.CustomDist("y", t, logp=lambda y, t: -pt.sqrt(t) * y, observed=V),
}

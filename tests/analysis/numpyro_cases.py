"""One use of each distribution, transform and way of composing them that NumPyro offers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as d
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions import constraints
from numpyro.distributions import transforms as tr
from numpyro.infer import reparam

V, EYE = np.array([1.0, 2.0, 1.5]), np.eye(3)
COV, RING = EYE + 0.3, 1 - EYE
ROOT, FLAGS = np.linalg.cholesky(COV), np.array([True, False, True])
HALVES = d.Categorical(np.array([0.4, 0.6]))


def shares(t):
    return jnp.array([0.3 * t, 0.2, 0.8 - 0.3 * t])


def each(names, arguments):
    return {name: lambda t, name=name: getattr(d, name)(*arguments(t)) for name in names.split()}


LAWS = {
    **each("BernoulliLogits GeometricLogits Poisson Chi2 Exponential", lambda t: [2 * t]),
    **each("HalfCauchy HalfNormal StudentT Gompertz", lambda t: [2 * t]),
    **each("Bernoulli BernoulliProbs Geometric GeometricProbs", lambda t: [0.4 * t]),
    **each("Beta Cauchy Gamma Gumbel InverseGamma Kumaraswamy Laplace", lambda t: [2 * t, 3 * t]),
    **each("Levy Logistic LogNormal Normal Pareto SoftLaplace VonMises", lambda t: [t, 2 * t]),
    **each("Weibull GammaPoisson NegativeBinomial2 Uniform LogUniform", lambda t: [t, 3 * t]),
    **each("NegativeBinomialLogits RelaxedBernoulliLogits", lambda t: [2 * t, t]),
    **each("NegativeBinomial NegativeBinomialProbs RelaxedBernoulli", lambda t: [2 * t, 0.4 * t]),
    **each("BetaProportion HurdlePoisson ZeroInflatedPoisson", lambda t: [0.4 * t, 3 * t]),
    **each("AsymmetricLaplace AsymmetricLaplaceQuantile", lambda t: [t, t, 0.4 * t]),
    **each("BetaBinomial BetaNegativeBinomial", lambda t: [3 * t, 2 * t, 5]),
    **each("Dagum", lambda t: [3 * t, 2 * t, 5.0]),
    **each("HurdleGamma HurdleLogNormal HurdleNegativeBinomial2", lambda t: [0.4 * t, t, t]),
    **each("BinomialLogits BinomialProbs", lambda t: [0.4 * t, 5]),
    **each("Categorical CategoricalProbs CategoricalLogits", lambda t: [shares(t)]),
    **each("MultinomialLogits MultinomialProbs DirichletMultinomial", lambda t: [shares(t), 5]),
    **each("Dirichlet ProjectedNormal", lambda t: [t * V]),
    **each("LKJ LKJCholesky", lambda t: [3, 2 * t]),
    **each("Wishart WishartCholesky", lambda t: [5 + t, t * COV]),
    **each("InverseWishart InverseWishartCholesky", lambda t: [5 + t, t * COV]),
    **each("HurdleProbs ZeroInflatedProbs", lambda t: [d.Poisson(2 * t), 0.4 * t]),
    **each("HurdleLogits ZeroInflatedLogits", lambda t: [d.Poisson(2 * t), t]),
    **each("LeftTruncatedDistribution RightTruncatedDistribution", lambda t: [d.Normal(0, t), t]),
    **each("LeftTruncatedGamma RightTruncatedGamma", lambda t: [d.Gamma(2.0, t), t]),
    **each("LeftCensoredDistribution RightCensoredDistribution", lambda t: [d.Normal(0, t), FLAGS]),
    **each("Mixture MixtureSameFamily", lambda t: [HALVES, d.Gamma(V[:2] * t)]),
    "Binomial": lambda t: d.Binomial(5, 0.4 * t),
    "CAR": lambda t: d.CAR(t * V, 0.4 * t, t, RING),
    "CirculantNormal": lambda t: d.CirculantNormal(t * V, t * COV[0]),
    "Delta": lambda t: d.Delta(1.0, -(t**2)),
    "DiscreteUniform": lambda t: d.DiscreteUniform(0, 4),
    "DoublyTruncatedPowerLaw": lambda t: d.DoublyTruncatedPowerLaw(-2 * t, t, 5 * t),
    "EulerMaruyama": lambda t: d.EulerMaruyama(np.cumsum(V), lambda x, _: (-x, t), d.Normal()),
    "ExpandedDistribution": lambda t: d.Beta(t, 2).expand([2]),
    "FoldedDistribution": lambda t: d.FoldedDistribution(d.Normal(t, t)),
    "GaussianCopula": lambda t: d.GaussianCopula(d.Normal(V, t), COV / 1.3),
    "GaussianCopulaBeta": lambda t: d.GaussianCopulaBeta(V, 2 * V, COV / 1.3),
    "GaussianRandomWalk": lambda t: d.GaussianRandomWalk(t, 3),
    "GaussianStateSpace": lambda t: d.GaussianStateSpace(2, t * EYE / 2, t * COV),
    "HurdleDistribution": lambda t: d.HurdleDistribution(d.Gamma(t), gate=0.4 * t),
    "Independent": lambda t: d.Uniform(0, t * V).to_event(1),
    "IntervalCensoredDistribution": lambda t: d.IntervalCensoredDistribution(
        d.Normal(0, t), FLAGS, np.zeros(3, bool)
    ),
    "LowerTruncatedPowerLaw": lambda t: d.LowerTruncatedPowerLaw(-3 * t, t),
    "LowRankMultivariateNormal": lambda t: d.LowRankMultivariateNormal(V, COV[:, :1], t * V),
    "MaskedDistribution": lambda t: d.Gamma(t * V).mask(FLAGS),
    "MatrixNormal": lambda t: d.MatrixNormal(EYE, t * ROOT, ROOT),
    "MixtureGeneral": lambda t: d.MixtureGeneral(HALVES, [d.Normal(0, t), d.Cauchy(t)]),
    "Multinomial": lambda t: d.Multinomial(5, shares(t)),
    "MultivariateNormal": lambda t: d.MultivariateNormal(V, t * COV),
    "MultivariateStudentT": lambda t: d.MultivariateStudentT(4 * t, V, t * ROOT),
    "OrderedLogistic": lambda t: d.OrderedLogistic(t, t * np.cumsum(V)),
    "SineBivariateVonMises": lambda t: d.SineBivariateVonMises(t, t, 2 * t, 2 * t, 0.5),
    "SineSkewed": lambda t: d.SineSkewed(d.VonMises(V[:1], t).to_event(1), 0.4 * t * V[:1]),
    "TransformedDistribution": lambda t: d.TransformedDistribution(
        d.Beta(3, 4), [tr.AffineTransform(t, -2 * t), tr.ExpTransform()]
    ),
    "TruncatedCauchy": lambda t: d.TruncatedCauchy(0, t, low=-t),
    "TruncatedDistribution": lambda t: d.TruncatedDistribution(d.Laplace(0, t), low=-t, high=2),
    "TruncatedGamma": lambda t: d.TruncatedGamma(2.0, t, low=t),
    "TruncatedNormal": lambda t: d.TruncatedNormal(0, t, high=t),
    "TruncatedPolyaGamma": lambda t: d.TruncatedPolyaGamma(),
    "TwoSidedTruncatedDistribution": lambda t: d.TwoSidedTruncatedDistribution(d.Normal(), -t, t),
    "TwoSidedTruncatedGamma": lambda t: d.TwoSidedTruncatedGamma(d.Gamma(2.0, t), t, 3 * t),
    "ZeroInflatedDistribution": lambda t: d.ZeroInflatedDistribution(d.Poisson(t), gate=0.4 * t),
    "ZeroInflatedNegativeBinomial2": lambda t: d.ZeroInflatedNegativeBinomial2(t, t, gate=0.4 * t),
    "ZeroSumNormal": lambda t: d.ZeroSumNormal(t, (2, 3)),
}
"""Each is tried as a prior, where it can be one, and as a likelihood."""
NO_LAWS = {"Distribution", "ImproperUniform", "Unit"}
"""These have no draws. The last two are among the `MODELS`."""


def pushed(transform, base=lambda t: d.Normal(0, t).expand([3]).to_event(1)):
    return lambda t: d.TransformedDistribution(base(t), transform(t))


def plain(names):
    return {name: pushed(lambda t, name=name: getattr(tr, name)()) for name in names.split()}


def positive(t):
    return d.Gamma(3 * t).expand([3]).to_event(1)


TRANSFORMS = {
    **plain("CorrCholeskyTransform ExpTransform IdentityTransform L1BallTransform"),
    **plain("LowerCholeskyTransform OrderedTransform ScaledUnitLowerCholeskyTransform"),
    **plain("SigmoidTransform SoftplusTransform SoftplusLowerCholeskyTransform"),
    **plain("StickBreakingTransform HaarTransform DiscreteCosineTransform"),
    "AffineTransform": pushed(lambda t: tr.AffineTransform(t, -t), positive),
    "CatTransform": pushed(
        lambda t: tr.CatTransform([tr.ExpTransform(), tr.SigmoidTransform()], -1, [1, 2]),
        lambda t: d.Normal(0, t).expand([3]),
    ),
    "CholeskyTransform": pushed(lambda t: tr.CholeskyTransform(), lambda t: d.Wishart(5 + t, COV)),
    "ComposeTransform": pushed(
        lambda t: tr.ComposeTransform([tr.SigmoidTransform(), tr.AffineTransform(3, 2 * t)])
    ),
    "CorrMatrixCholeskyTransform": pushed(
        lambda t: tr.CorrMatrixCholeskyTransform(), lambda t: d.LKJ(3, 2 * t)
    ),
    "IndependentTransform": pushed(
        lambda t: tr.IndependentTransform(tr.ExpTransform(), 1), positive
    ),
    "LowerCholeskyAffine": pushed(lambda t: tr.LowerCholeskyAffine(t * V, ROOT), positive),
    "PermuteTransform": pushed(lambda t: tr.PermuteTransform(jnp.array([2, 0, 1])), positive),
    "PowerTransform": pushed(lambda t: tr.PowerTransform(2 * t), lambda t: d.Uniform(1, 2)),
    "RecursiveLinearTransform": pushed(
        lambda t: tr.RecursiveLinearTransform(t * EYE / 2), lambda t: d.Normal(EYE, t).to_event(2)
    ),
    "ReshapeTransform": pushed(lambda t: tr.ReshapeTransform((3, 1), (3,)), positive),
    "SimplexToOrderedTransform": pushed(tr.SimplexToOrderedTransform, lambda t: d.Dirichlet(V)),
    "ZeroSumTransform": pushed(lambda t: tr.ZeroSumTransform(1)),
}
NO_DENSITY = {
    *("Transform", "ParameterFreeTransform", "AbsTransform", "UnpackTransform"),
    *("ComplexTransform", "RealFastFourierTransform", "PackRealFastFourierCoefficientsTransform"),
}
"""These are abstract, not one-to-one, or do not lead to arrays of real numbers."""


def observing(x):
    sample("y", d.Normal(jnp.sum(x)), obs=V)


def rewritten(law, how):
    return handlers.reparam(lambda t: observing(sample("x", law(t))), {"x": how})


def walk(t):
    return d.GaussianRandomWalk(t, 4)


REPARAMS = {
    "CircularReparam": rewritten(lambda t: d.VonMises(0, t), reparam.CircularReparam()),
    "DiscreteCosineReparam": rewritten(walk, reparam.DiscreteCosineReparam()),
    "ExplicitReparam": rewritten(d.Gamma, reparam.ExplicitReparam(tr.ExpTransform())),
    "HaarReparam": rewritten(walk, reparam.HaarReparam()),
    "LocScaleReparam": rewritten(lambda t: d.Normal(t, t), reparam.LocScaleReparam(0)),
    "ProjectedNormalReparam": rewritten(LAWS["ProjectedNormal"], reparam.ProjectedNormalReparam()),
    "TransformReparam": rewritten(TRANSFORMS["AffineTransform"], reparam.TransformReparam()),
    "UnitJacobianReparam": rewritten(walk, reparam.UnitJacobianReparam(tr.HaarTransform())),
}


def plates(t):
    with plate("a", 2, dim=-2), plate("b", 3, dim=-1):
        sample("y", d.Normal(sample("x", d.Uniform(0, t * V))), obs=np.ones((2, 3)))


def weighed(t):
    with handlers.scale(scale=V), handlers.mask(mask=FLAGS), plate("row", 3):
        sample("y", d.Normal(sample("x", d.Gamma(t)), t), obs=np.where(FLAGS, V, np.nan))


def gappy(t):
    with plate("row", 3):
        sample("y", d.MultivariateNormal(t * V, COV), obs=COV, obs_mask=FLAGS)
        sample("z", d.Pareto(t / 2, 3), obs=V, obs_mask=FLAGS)


def scanned(law):
    def model(t):
        def step(before, y):
            x = sample("x", law(before, t))
            sample("y", d.Normal(x.sum(), t), obs=y)
            return x, None

        scan(step, jnp.zeros(law(0.0, t).shape()), V)

    return model


def branching(t):
    observing(cond(t > 1, *(lambda s, k=k: sample("x", d.Uniform(0, k * s)) for k in (1, 2)), t))


def nested(t):
    for name in "ab":
        handlers.scope(plates, name)(t)


MODELS = {
    "plates": plates,
    "scale and mask": weighed,
    "obs_mask": gappy,
    "scan": scanned(lambda before, t: d.Normal(before, t)),
    "scan of limits": scanned(lambda before, t: d.Uniform(before, before + t)),
    "scan of vectors": scanned(lambda before, t: d.Uniform(before + V, before + V + t).to_event(1)),
    "scan of shifts": scanned(
        lambda before, t: d.TransformedDistribution(d.Gamma(t), tr.AffineTransform(before, 1.0))
    ),
    "cond": branching,
    "scope": nested,
    "condition": handlers.condition(lambda t: sample("y", d.Gamma(t)), {"y": V}),
    "do": handlers.do(lambda t: observing(t * sample("x", d.Gamma(t))), {"x": 2.0}),
    "lift": handlers.lift(lambda t: observing(numpyro.param("x", 1.0)), {"x": d.Beta(2, 2)}),
    "sample_shape": lambda t: observing(sample("x", d.Dirichlet(t * V), sample_shape=(2,))),
    "factor": lambda t: numpyro.factor("pull", jax.nn.log_sigmoid(t * V)),
    "improper": lambda t: observing(
        sample("x", d.ImproperUniform(constraints.greater_than(t), (), (2,)))
    ),
    **REPARAMS,
}

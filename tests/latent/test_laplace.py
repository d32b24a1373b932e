"""The parts of the Laplace approximation, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, norm
from scipy import optimize, stats

import stochax as sx
from stochax._conditional import precision
from stochax._conditional.arms import Arms
from stochax._conditional.hyperparameters import count_shared, find_hyperparameters
from stochax._conditional.laplace import Laplace
from stochax._conditional.marginal import Marginal, fit_marginal
from stochax._conditional.mixture import student_noise
from stochax._conditional.peak import find_peak
from stochax._conditional.programs import Programs
from stochax._conditional.structure import find_structure, with_basis
from stochax._core.compiling.tracing import Frozen
from stochax._core.trees.records import replace
from stochax._geometry.linear import Dense
from stochax.mcmc._kernels import laplace as kernels
from tests.support import quietly

RNG = np.random.default_rng(0)
GROUP, EFFECT = np.repeat(np.arange(30), 20), RNG.normal(size=30)
Y, COUNTS = EFFECT[GROUP] + 0.1 * RNG.normal(size=600), RNG.poisson(np.exp(EFFECT[GROUP]))


def centred(p):
    prior = norm.logpdf(p["u"], p["mu"], jnp.exp(p["s"])).sum() + norm.logpdf(p["s"])
    return prior + norm.logpdf(Y, p["u"][GROUP], 0.1 * jnp.exp(p["t"])).sum()


def non_centred(p):
    rate = p["mu"] + jnp.exp(p["s"]) * p["u"][GROUP]
    prior = norm.logpdf(p["u"]).sum() + norm.logpdf(p["s"]) + norm.logpdf(p["t"])
    return prior + jnp.sum(COUNTS * rate - jnp.exp(rate))


def walk(p):
    prior = norm.logpdf(jnp.diff(p["u"]), p["mu"], jnp.exp(p["s"])).sum() + norm.logpdf(p["t"])
    return prior + norm.logpdf(EFFECT, p["u"]).sum()


def horseshoe(p):
    scales, rest = jnp.exp(p["u"][15:]), jnp.array([p["mu"], p["s"], p["t"]])
    prior = cauchy.logpdf(scales).sum() + p["u"][15:].sum() + norm.logpdf(rest).sum()
    return prior + norm.logpdf(p["u"][:15], 0, scales).sum()


@pytest.mark.parametrize(
    ("logdensity", "held", "shared"),
    [(centred, "s t", 1), (non_centred, "s", 1), (walk, "s", np.inf), (horseshoe, None, None)],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_hyperparameters_are_found(logdensity, held, shared):
    target = sx.mcmc.Target(logdensity, {"mu": 0.0, "s": 0.0, "t": 0.0, "u": EFFECT})
    at, rng = jax.jit(jax.vmap(jax.value_and_grad(target._density))), np.random.default_rng(1)
    points = np.r_[0, 0, 0, EFFECT] + 0.02 * rng.normal(size=(3, 33))

    def evaluate(rows):
        padded = np.resize(rows, (64, 33)).astype(np.float32)
        return tuple(np.asarray(x)[: len(rows)] for x in at(padded))

    split = find_hyperparameters(evaluate, target._space, points, rng)
    found = split and " ".join(map(target._space.free.label, np.flatnonzero(~split.effects)))
    assert found == held
    assert (split and count_shared(evaluate, split, points[0], rng)) == shared


def law_of(logdensity, size):
    """The programs and the law of a vector whose first entry is the hyperparameter."""
    space, effects = sx.mcmc.Target(logdensity, np.zeros(size))._space, np.arange(size) > 0
    point = np.zeros(size, space.free.dtype)
    programs = Programs(Frozen(logdensity, point), (space, ()), effects, lambda _: None)
    structure = find_structure(programs.bends, effects, point[None] + 0.1, 100, 1e6).structure
    return space, programs, Laplace.of(structure, point, 1e-8)


def test_a_field_with_a_soft_sum_to_zero_is_exact_even_in_a_neck_that_float32_cannot_hold():
    y = np.random.default_rng(2).normal(size=80).astype(np.float32)

    def logdensity(x):
        prior = -0.5 * jnp.sum((jnp.diff(x[1:]) / jnp.exp(x[0])) ** 2) - 0.5 * x[1:].sum() ** 2 / 64
        return prior - 0.5 * jnp.sum((y - x[1:]) ** 2)

    _, programs, laplace = law_of(logdensity, 81)
    assert (laplace.structure.sparsity.count, len(laplace.structure.probes)) == (3, 1)
    steps = np.diff(np.eye(80), axis=0)
    for h in (0.5, -9.0):
        row = np.r_[h, np.random.default_rng(3).normal(size=80)]
        matrix = steps.T @ steps * np.exp(-2 * h) + 1 / 64 + np.eye(80)
        mode, found = np.linalg.solve(matrix, y), programs.weigh(laplace, row[None])
        mass = (y @ mode - y @ y.astype(float) - np.linalg.slogdet(matrix / 2 / np.pi)[1]) / 2
        offset = found.position[0, 1:] - mode
        assert found.log_mass[0] == pytest.approx(mass, abs=1e-4)
        assert offset @ matrix @ offset == pytest.approx(row[1:] @ row[1:], rel=1e-5)
        np.testing.assert_allclose(
            programs.weigh(laplace, found.position).scores[0], row, atol=1e-6
        )


@pytest.mark.slow
def test_newton_finds_the_mode_of_counts_and_of_heavy_tails_from_afar():
    counts = np.array([0.0, 3, 900, 40, 1])

    def logdensity(x, xp=jnp):
        steps = xp.diff(x[1:]) / xp.exp(x[0])
        return -2 * xp.log1p(steps**2 / 3).sum() + xp.sum(counts * x[1:] - xp.exp(x[1:]))

    _, programs, laplace = law_of(logdensity, 6)
    found = programs.weigh(laplace, np.zeros((1, 6)))
    best = optimize.minimize(lambda u: -logdensity(np.r_[0, u], np), np.log(counts + 1), tol=1e-9)
    assert found.found[0]
    np.testing.assert_allclose(found.mode[0, 1:], best.x, atol=1e-3)


def test_the_marginal_fits_the_logarithms_of_scales():
    def logdensity(h):
        return (
            h[:, 0] - np.exp(2 * h[:, 0]) / 2 + stats.norm.logpdf(h[:, 1], 50 + h[:, 0] / 100, 0.02)
        )

    rng = np.random.default_rng(0)
    peak = find_peak(logdensity, Dense.of(np.array([2.0, 49.0]), np.eye(2)))
    law, _, efficiency = fit_marginal(logdensity, peak, 4, rng)
    draws = law.sample(rng, 20_000)
    with np.errstate(over="ignore"):
        weights = np.exp(logdensity(draws) - law.log_prob(draws))
    assert weights.mean() == pytest.approx((np.pi / 2) ** 0.5, abs=4.5 * stats.sem(weights))
    assert min(efficiency, weights.mean() ** 2 / np.mean(weights**2)) > 0.75


def test_the_marginal_follows_two_scales_that_can_stand_in_for_each_other():
    def logdensity(h):
        variances = np.exp(2 * h)
        return h.sum(1) - variances.sum(1) / 2 - 400 * np.log(variances.sum(1)) ** 2

    rng = np.random.default_rng(0)
    peak = find_peak(logdensity, Dense.of(np.array([-0.5, -0.2]), np.eye(2) / 50))
    law, arms, _ = fit_marginal(logdensity, peak, 3, rng)
    noise = student_noise(rng, 40_000, 2)
    draws = arms.forward(rng.random(len(noise)), noise, law.forward(noise)[0])
    with np.errstate(all="ignore"):
        logs = logdensity(draws) - arms.log_prob(draws, law.log_prob(draws))
    weights = np.nan_to_num(np.exp(logs))
    assert weights.mean() ** 2 / np.mean(weights**2) > 0.3
    # The scales' angle is uniform, so the logarithm of its tangent has the variance π²/4.
    errors = weights * ((draws[:, 0] - draws[:, 1]) ** 2 - np.pi**2 / 4)
    assert abs(errors.mean()) < 4.5 * stats.sem(errors)


FIRST, SECOND = 1 + RNG.integers(10, size=600), 11 + RNG.integers(10, size=600)


def crossed(likelihood):
    def logdensity(x):
        prior = norm.logpdf(x[1:11], 0, jnp.exp(x[0])).sum() + norm.logpdf(x[11:]).sum()
        return prior + likelihood(x[FIRST] + x[SECOND]).sum()

    return logdensity


def smooth(x):
    gaps = np.abs(np.subtract.outer(*[np.arange(20.0)] * 2))
    return -0.5 * x[1:] @ jnp.exp(-gaps / jnp.exp(x[0])) @ x[1:]


def laws_with_and_without_a_basis(logdensity, scales):
    _, programs, plain = law_of(logdensity, 21)
    rows = np.column_stack([scales, np.zeros((len(scales), 20))])
    modes = programs.weigh(plain, np.outer([0, -2, 2], np.eye(21)[0])).mode.astype(np.float32)
    structure = with_basis(programs.bends, plain.structure, np.eye(21)[0], modes)
    return [programs.weigh(x, rows) for x in (replace(plain, structure=structure), plain)]


@pytest.mark.slow
def test_a_basis_is_exact_for_a_normal_response_far_from_where_it_was_found():
    scales = np.array([-9.0, 0.3, 5])
    found, measured = laws_with_and_without_a_basis(crossed(lambda x: norm.logpdf(Y, x)), scales)
    first, second = np.eye(21)[FIRST], np.eye(21)[SECOND]
    for scale, mass in zip(scales, found.log_mass, strict=True):
        covariance = np.exp(2 * scale) * first @ first.T + second @ second.T + np.eye(600)
        assert mass == pytest.approx(stats.multivariate_normal.logpdf(Y, cov=covariance), abs=1e-3)
    assert (found.gradients < measured.gradients / 2).all()


@pytest.mark.slow
def test_a_basis_follows_a_level_that_has_no_counts():
    counts = np.where(FIRST == 1, 0, COUNTS)
    logdensity = crossed(lambda x: counts * x - jnp.exp(x))
    found, measured = laws_with_and_without_a_basis(logdensity, [-4.0, 1, 2.5])
    np.testing.assert_allclose(found.log_mass, measured.log_mass, atol=0.1)
    assert (found.gradients < measured.gradients).all()


def test_a_matrix_that_changes_in_ever_finer_ways_has_no_basis():
    _, programs, laplace = law_of(smooth, 21)
    for reach in (0.1, 1.5):
        modes, reach = laplace.anchor[None], reach * np.eye(21)[0]
        assert not with_basis(programs.bends, laplace.structure, reach, modes).basis.rank


def skewed_walk(x):
    """The logarithms of exponential variables: one is the log-scale, and the rest are steps."""
    free = jnp.append(2 * x[0], jnp.diff(x[1:], prepend=0) / jnp.exp(x[0]))
    return jnp.sum(free - jnp.exp(free)) - 3 * x[0]


def keeps_the_target(rounds, shares=(0.3, 0.1), upper=1.0):
    free = np.log(np.random.default_rng(0).exponential(size=(8000, 4)))
    exact = np.column_stack([free[:, 0] / 2, np.cumsum(free[:, 1:] * np.exp(free[:, :1] / 2), 1)])
    space, _, laplace = law_of(skewed_walk, 4)
    rough = Marginal.about(Dense.of(np.array([0.2]), np.eye(1) / 2))
    arms = Arms.of(np.array(shares), np.array([[-1.5], [upper]]), np.full((2, 1, 1), 0.1**0.5))
    kernel = kernels.NestedLaplace.of(space, replace(laplace, tolerance=0.1), rough, arms, rounds)
    kernel = replace(kernel, step_size=0.8)
    return quietly(sx.mcmc.check_invariance, kernel, skewed_walk, exact, key=0, steps=3)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [None, "arms", "determinant", "energy"])
def test_the_kernel_keeps_its_target_only_with_all_of_its_ratios(fault, monkeypatch):
    if fault == "arms":
        monkeypatch.setattr(Arms, "log_prob", lambda self, h, main: main)
    elif fault == "determinant":
        monkeypatch.setattr(
            precision.Precision, "log_det", property(lambda x: 0 * x.factor.log_det)
        )
    elif fault == "energy":
        decided = kernels._decided
        monkeypatch.setattr(kernels, "_decided", lambda *given: decided(*given[:3], given[3] / 4))
    check = keeps_the_target(rounds=0 if fault == "energy" else 2)
    assert [x.code for x in check.warnings] == ["not_invariant"] * (fault is not None)


@pytest.mark.slow
@pytest.mark.parametrize("broken", [False, True])
def test_a_random_step_must_allow_for_the_refusal_before_it(broken, monkeypatch):
    """Nearly all proposals come from one narrow arm, so only chains in a tail take such steps."""
    if broken:
        monkeypatch.setattr(kernels, "_retried", jnp.zeros_like)
    assert bool(keeps_the_target(rounds=4, shares=(0.0, 0.97), upper=0.1)) != broken

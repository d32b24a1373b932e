"""``integrate_out``, against statsmodels, closed forms and quadrature."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize, special, stats

import stochax as sx
from stochax.optim._integrated.expansion import Differences

POSITIVE = {"sigma": sx.constraints.positive, "tau": sx.constraints.positive}
GROUPS, ROWS = 30, 180


def grouped(seed, tau=0.8):
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.arange(ROWS) % GROUPS)
    design = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
    noise = rng.normal(0, 0.5, ROWS)
    if not tau:  # so that the groups differ less than chance would make them
        noise -= 0.8 * (np.bincount(group, noise) / np.bincount(group))[group]
    return design, group, design @ [1.0, -2.0] + tau * rng.normal(size=GROUPS)[group] + noise


def mixed(p, design, group, y):
    mean = design @ p["beta"] + p["u"][group]
    return norm.logpdf(p["u"], 0, p["tau"]).sum() + norm.logpdf(y, mean, p["sigma"]).sum()


def standardised(p, design, group, y):
    mean = design @ p["beta"] + p["tau"] * p["u"][group]
    return norm.logpdf(p["u"]).sum() + norm.logpdf(y, mean, p["sigma"]).sum()


START = {"beta": np.zeros(2), "sigma": 1.0, "tau": 1.0, "u": np.zeros(GROUPS)}


def fit_mixed(data, start=START, **options):
    options = {"constraints": POSITIVE, "integrate_out": "u", "stderr": True} | options
    return sx.maximize(mixed, start, args=data, **options)


def reference(design, group, y, reml=False, **options):
    from statsmodels.regression.mixed_linear_model import MixedLM

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return MixedLM(y, design, group, **options).fit(reml=reml, method="bfgs", gtol=1e-8)


def curvature(function, x, step=1e-3):
    moves = step * np.eye(len(x))
    rows = [
        [sum(s * t * function(x + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in moves]
        for b in moves
    ]
    return np.array(rows) / (4 * step**2)


def test_maximum_likelihood_agrees_with_statsmodels(x64):
    data = grouped(0)
    fit, known = fit_mixed(data, path=True), reference(*data)
    assert fit.converged
    assert fit.x["u"].dtype == fit.stderr["u"].dtype == jnp.zeros(1).dtype
    assert fit.value == pytest.approx(known.llf, abs=1e-7 if x64 else 1e-4)
    np.testing.assert_allclose(fit.x["beta"], known.fe_params, rtol=1e-4)
    np.testing.assert_allclose(fit.x["sigma"] ** 2, known.scale, rtol=1e-3)
    np.testing.assert_allclose(fit.x["tau"] ** 2, known.cov_re[0, 0], rtol=1e-3)
    np.testing.assert_allclose(fit.stderr["beta"], known.bse_fe, rtol=1e-3)
    modes = [known.random_effects[k].iloc[0] for k in range(GROUPS)]
    np.testing.assert_allclose(fit.x["u"], modes, atol=1e-3)
    assert fit.path["u"].shape == (fit.num_steps + 1, GROUPS)
    assert fit.path_values[-1] == fit.value
    assert "marginal likelihood" in str(fit)
    assert len(fit.to_pandas()) == GROUPS + 4


def test_the_errors_are_the_marginal_curvature_plus_the_delta_method():
    design, group, y = data = grouped(0)
    fit, members = fit_mixed(data), np.eye(GROUPS)[group]

    def marginal(h):
        covariance = h[2] ** 2 * np.eye(ROWS) + h[3] ** 2 * members @ members.T
        return stats.multivariate_normal.logpdf(y, design @ h[:2], covariance)

    def variances(h):
        return 1 / (members.sum(0) / h[2] ** 2 + 1 / h[3] ** 2)

    def modes(h):
        return variances(h) * (members.T @ (y - design @ h[:2])) / h[2] ** 2

    best = np.r_[fit.x["beta"], fit.x["sigma"], fit.x["tau"]].astype(float)
    moves = np.vstack([np.eye(4), optimize.approx_fprime(best, modes)])
    known = moves @ np.linalg.inv(-curvature(marginal, best)) @ moves.T
    known += np.diag(np.r_[np.zeros(4), variances(best)])
    np.testing.assert_allclose(fit.covariance, known, rtol=2e-3, atol=2e-6)
    np.testing.assert_allclose(fit.stderr["u"], np.sqrt(np.diag(known)[4:]), rtol=1e-3)
    level = fit.derive(lambda p: p["beta"][0] + p["u"][0])
    assert level.stderr**2 == pytest.approx(known[np.ix_([0, 4], [0, 4])].sum(), rel=2e-3)


@pytest.mark.slow
def test_integrating_the_fixed_effects_too_is_reml():
    data = grouped(0)
    fit, known = fit_mixed(data, integrate_out=["u", "beta"]), reference(*data, reml=True)
    assert fit.value == pytest.approx(known.llf, abs=1e-4)
    np.testing.assert_allclose(fit.x["tau"] ** 2, known.cov_re[0, 0], rtol=1e-3)
    np.testing.assert_allclose(fit.stderr["beta"], known.bse_fe, rtol=5e-3)


def test_new_data_compile_nothing(compilations):
    fit_mixed(grouped(0))
    compilations.clear()
    fit = fit_mixed(grouped(1))
    assert not compilations
    assert fit.value == pytest.approx(reference(*grouped(1)).llf, abs=1e-4)


@pytest.mark.parametrize(
    ("sigma", "tau", "unit"), [(1, 1e-7, 1), (1, 1e4, 1), (1, 1, 1e4), (1, 1, 1e-4)]
)
def test_neither_the_start_nor_the_units_matter(sigma, tau, unit):
    design, group, y = grouped(0)
    fit = fit_mixed((design, group, unit * y), START | {"sigma": 1.0 * sigma, "tau": 1.0 * tau})
    usual = fit_mixed(grouped(0))
    for name in START:
        np.testing.assert_allclose(fit.x[name] / unit, usual.x[name], atol=1e-3)
        np.testing.assert_allclose(fit.stderr[name] / unit, usual.stderr[name], rtol=2e-3)


def test_a_variance_of_zero_is_on_its_limit():
    design, _, y = data = grouped(0, tau=0)
    with pytest.warns(sx.StochaxWarning, match="on_limit.*tau"):
        fit = fit_mixed(data)
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    assert fit.converged
    assert fit.x["tau"] < 1e-3
    assert np.isnan(fit.stderr["tau"])
    assert fit.value == pytest.approx(
        stats.norm.logpdf(residuals, 0, residuals.std()).sum(), abs=1e-4
    )
    assert fit.stderr["sigma"] == pytest.approx(residuals.std() / np.sqrt(2 * ROWS), rel=1e-3)
    assert "on its limit" in str(fit_mixed(data, stderr=False))


def test_confounded_parameters_are_named():
    design, group, y = grouped(0)
    with pytest.warns(sx.StochaxWarning, match=r"not_identifiable.*beta\[0\] and beta\[1\]"):
        fit = fit_mixed((np.ones_like(design), group, y))
    assert np.isinf(fit.stderr["beta"]).all()
    assert np.isfinite(fit.stderr["tau"])


def test_a_budget_is_kept():
    with pytest.warns(sx.StochaxWarning, match="budget_spent"):
        fit = fit_mixed(grouped(0), max_steps=2)
    assert fit.num_steps == 2
    assert np.isnan(fit.stderr["tau"])


def test_ctrl_c_returns_the_point_that_was_reached(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Differences, "masses", interrupt)
    with pytest.warns(sx.StochaxWarning, match="interrupted"):
        assert fit_mixed(grouped(0)).x["tau"] == 1


@pytest.mark.slow
def test_bounds_hold_and_minimize_changes_the_sign():
    def f(p, *data):
        return jnp.where(p["tau"] < 0, jnp.nan, -standardised(p, *data))

    def fit(data, start=START, high=None, **options):
        options |= {"bounds": ({"tau": 0, "sigma": 0.01}, high), "integrate_out": "u"}
        return sx.minimize(f, start, args=data, stderr=True, **options)

    known = reference(*grouped(0))
    for found in [fit(grouped(0), START | {"tau": 0.0}), fit(grouped(0), method=sx.optim.LBFGS())]:
        assert found.value == pytest.approx(-known.llf, abs=1e-4)
    assert fit(grouped(0, tau=0)).x["tau"] < 1e-4
    capped = fit(grouped(0), START | {"tau": 0.1}, {"tau": 0.5})
    fixed = fit(grouped(0), high={"tau": 0})
    assert capped.x["tau"] == 0.5
    assert np.isnan(capped.stderr["tau"])
    assert "on a bound" in str(capped)
    assert fixed.x["tau"] == fixed.stderr["tau"] == 0
    assert fixed.value > capped.value


@pytest.mark.slow
def test_correlated_slopes_and_many_fixed_effects_agree_with_statsmodels():
    rng, group = np.random.default_rng(0), np.arange(600) % 60
    design = np.column_stack([np.ones(600), rng.normal(size=(600, 19))])
    effects = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.4]], 60)
    y = (
        design @ rng.normal(size=20)
        + (design[:, :2] * effects[group]).sum(1)
        + rng.normal(size=600)
    )

    def f(p, design, group, y):
        mean = design @ p["beta"] + (design[:, :2] * p["u"][group]).sum(1)
        prior = jax.scipy.stats.multivariate_normal.logpdf(p["u"], jnp.zeros(2), p["cov"])
        return prior.sum() + norm.logpdf(y, mean, p["sigma"]).sum()

    start = {"beta": np.zeros(20), "cov": np.eye(2), "sigma": 1.0, "u": np.zeros((60, 2))}
    rules = {"cov": sx.constraints.covariance, "sigma": sx.constraints.positive}
    options = {"constraints": rules, "integrate_out": "u", "stderr": True}
    fit = sx.maximize(f, start, args=(design, group, y), **options)
    known = reference(design, group, y, exog_re=design[:, :2])
    assert fit.value == pytest.approx(known.llf, abs=1e-3)
    np.testing.assert_allclose(fit.x["cov"], known.cov_re, rtol=2e-3)
    np.testing.assert_allclose(fit.stderr["beta"], known.bse_fe, rtol=2e-3)


@pytest.mark.slow
def test_a_binary_response_agrees_with_quadrature():
    rng, count, trials = np.random.default_rng(0), 40, 60
    x = rng.normal(size=(count, trials))
    y = 1.0 * (rng.random(x.shape) < special.expit(0.3 + 0.8 * x + rng.normal(size=(count, 1))))

    def loglikelihood(p, x, y):
        return jax.nn.log_sigmoid((2 * y - 1) * (p["beta"][0] + p["beta"][1] * x + p["u"][:, None]))

    def exact(h):
        nodes = np.linspace(-6, 6, 121)
        terms = special.log_expit((2 * y - 1) * (h[0] + h[1] * x + nodes[:, None, None])).sum(2)
        return special.logsumexp(terms.T + stats.norm.logpdf(nodes, 0, h[2]), 1, b=0.1).sum()

    model = sx.Model(lambda p: norm.logpdf(p["u"], 0, p["tau"]).sum(), loglikelihood)
    start = {"beta": np.zeros(2), "tau": 1.0, "u": np.zeros(count)}
    options = {"constraints": {"tau": sx.constraints.positive}, "integrate_out": "u"}
    fit = sx.maximize(model, start, args=(x, y), stderr=True, **options)
    best = optimize.minimize(lambda h: -exact(h), [0.3, 0.8, 1])
    errors = np.sqrt(np.diag(np.linalg.inv(-curvature(exact, best.x))))
    assert fit.value == pytest.approx(-best.fun, abs=0.005 * count)  # Laplace's own error
    assert np.all(np.abs(np.r_[fit.x["beta"], fit.x["tau"]] - best.x) < 0.05 * errors)
    np.testing.assert_allclose(np.r_[fit.stderr["beta"], fit.stderr["tau"]], errors, rtol=0.01)


@pytest.mark.slow
def test_a_walk_crossed_with_effects_that_sum_to_zero():
    rng, steps, count = np.random.default_rng(0), 300, 100
    time, group = rng.integers(steps, size=900), rng.integers(count, size=900)
    y = rng.normal(0, 0.2, steps).cumsum()[time] + rng.normal(size=count)[group]
    y += rng.normal(0, 0.5, 900)

    def f(p, time, group, y):
        walk, u = p["latent"]["walk"], p["latent"]["u"]
        prior = norm.logpdf(jnp.diff(walk, prepend=0), 0, p["drift"]).sum()
        prior += norm.logpdf(u, 0, p["tau"]).sum() + norm.logpdf(u.sum(), 0, 0.1)
        return prior + norm.logpdf(y, walk[time] + u[group], p["sigma"]).sum()

    latent = {"u": np.zeros(count), "walk": np.zeros(steps)}
    start = {"drift": 1.0, "latent": latent, "sigma": 1.0, "tau": 1.0}
    rules = POSITIVE | {"drift": sx.constraints.positive}
    options = {"constraints": rules, "integrate_out": "latent", "stderr": True}
    fit = sx.maximize(f, start, args=(time, group, y), **options)

    design = np.hstack([np.eye(count)[group], np.eye(steps)[time]])
    differences = (np.eye(count + steps) - np.eye(count + steps, k=-1))[count:]
    differences[0, count - 1] = 0

    def exact(h):
        own = np.eye(count + steps)[:count]
        rows = np.vstack([differences, own, own.sum(0), design])
        scales = np.repeat([h[0], h[2], 0.1, h[1]], [steps, count, 1, 900])
        rows, right = rows / scales[:, None], np.r_[np.zeros(steps + count + 1), y] / scales
        left = right - rows @ np.linalg.solve(rows.T @ rows, rows.T @ right)
        width = np.linalg.slogdet(rows.T @ rows / (2 * np.pi))[1] / 2
        return np.sum(stats.norm.logpdf(left) - np.log(scales)) - width

    best = np.array([fit.x[name] for name in ("drift", "sigma", "tau")], float)
    errors = np.sqrt(np.diag(np.linalg.inv(-curvature(exact, best, 1e-4))))
    assert fit.value == pytest.approx(exact(best), abs=1e-3)
    assert np.all(np.abs(optimize.approx_fprime(best, exact, 1e-6)) * errors < 2e-3)
    np.testing.assert_allclose(
        [fit.stderr[x] for x in ("drift", "sigma", "tau")], errors, rtol=2e-3
    )
    np.testing.assert_allclose(
        fit.stderr["latent"]["u"] ** 2, np.diag(fit.covariance)[1:101], rtol=1e-4
    )
    total = fit.derive(lambda p: p["latent"]["u"].sum())
    first = fit.derive(lambda p: p["latent"]["u"][:3])
    np.testing.assert_allclose(first.stderr, fit.stderr["latent"]["u"][:3], rtol=1e-4)
    assert total.stderr == pytest.approx(0.1, rel=0.01)


@pytest.mark.slow
def test_only_integrated_leaves_carry_their_jacobian():
    def f(p):
        return jnp.sum(49 * jnp.log(p["rate"]) - 5 * p["rate"]) - (p["scale"] - 2) ** 2

    start, rules = {"rate": np.ones(3), "scale": 1.0}, sx.constraints.positive
    fit = sx.maximize(f, start, constraints=rules, integrate_out="rate", stderr=True)
    stirling = 50 * np.log(10) - 50 + np.log(2 * np.pi / 50) / 2
    assert fit.value == pytest.approx(3 * stirling)
    assert fit.x["scale"] == pytest.approx(2, rel=1e-4)
    np.testing.assert_allclose(
        [fit.x["rate"], fit.stderr["rate"] ** 2], [[10] * 3, [2] * 3], rtol=1e-5
    )


def test_with_everything_integrated_out_the_value_is_the_evidence():
    fit = sx.maximize(
        lambda x: -jnp.sum((x - 1) ** 2) / 8, np.zeros(3), integrate_out="x", stderr=True
    )
    assert fit.converged
    assert fit.value == pytest.approx(1.5 * np.log(8 * np.pi))
    np.testing.assert_allclose([fit.x, fit.stderr], [[1] * 3, [2] * 3], rtol=1e-6)


@pytest.mark.slow
def test_an_entry_that_is_zero_near_the_start_is_found_later():
    def f(p):
        tie = jnp.maximum(p["a"] - 1, 0) ** 3 * jnp.sum(jnp.diff(p["u"]) ** 2)
        return -(tie + jnp.sum(p["u"] ** 2)) / 2 - 50 * (p["a"] - 3) ** 2

    fit = sx.maximize(f, {"a": 0.0, "u": np.zeros(60)}, integrate_out="u")
    roots = np.linalg.eigvalsh(np.diff(np.eye(60)) @ np.diff(np.eye(60)).T)
    best = optimize.minimize_scalar(
        lambda a: np.log((1 + (a - 1) ** 3 * roots) / (2 * np.pi)).sum() / 2 + 50 * (a - 3) ** 2,
        bounds=(1.5, 3),
    )
    assert (fit.value, fit.x["a"]) == pytest.approx((-best.fun, best.x), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "term", [lambda u: u @ u, lambda u: -(u.sum() ** 2), lambda u: jax.nn.log_sigmoid(u).sum()]
)
def test_effects_with_no_mode_are_refused(term):
    with pytest.raises(ValueError, match="integrate_out found no strict mode in u"):
        sx.maximize(
            lambda p: term(p["u"]) - p["a"] ** 2, {"a": 1.0, "u": np.ones(2)}, integrate_out="u"
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"integrate_out": "uu"}, r"integrate_out names 'uu'.*Did you mean u"),
        ({"integrate_out": "u[0]"}, "a leaf of init"),
        ({"integrate_out": []}, "integrate_out names no numbers"),
        ({"integrate_out": 3}, "integrate_out must be a name"),
        ({"bounds": ({"u": -1}, None)}, "u is in integrate_out, and has bounds"),
        ({"method": sx.search.CMAES()}, "integrate_out needs a local method"),
        ({"subject_to": [sx.optim.Zero(lambda p: p["u"][0])]}, "integrate_out.*subject_to"),
    ],
)
def test_bad_calls_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit_mixed(grouped(0), **options)


def test_a_trace_and_bad_data_are_refused():
    design, group, y = grouped(0)
    with pytest.raises(TypeError, match=r"integrate_out.*jit, vmap or grad"):
        jax.jit(lambda y: fit_mixed((design, group, y)))(y)
    with pytest.raises(ValueError, match="f is nan at the start"):
        fit_mixed((design, group, np.nan * y))

"""Plots show a result's own numbers."""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import stochax as sx
from stochax import plot
from tests.support import normal, quietly

OF_CHAINS = [
    plot.trace,
    plot.ranks,
    plot.autocorrelation,
    plot.marginals,
    plot.pairs,
    plot.convergence,
]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def funnel():
    def logdensity(p):
        log_scale = p["log scale"]
        return normal(log_scale, 0, 3) + normal(p["z"], 0, jnp.exp(log_scale)) - 2 * log_scale

    fit = quietly(
        sx.sample,
        logdensity,
        {"log scale": 0.0, "z": np.zeros(2)},
        key=0,
        warmup=sx.Warmup(reparameterize=False),
        draws=300,
    )
    assert fit.stats["diverging"].any()
    return fit


@pytest.fixture(scope="module")
def crowd():
    return quietly(sx.sample, normal, np.zeros(100), key=0, chains=130, draws=5, warmup=20)


def bowl(x):
    return x[0] ** 2 + 9 * x[1] ** 2


@pytest.mark.slow
@pytest.mark.parametrize("draw", OF_CHAINS)
def test_many_parameters_and_chains_make_a_modest_figure_that_says_so(draw, crowd):
    figure = draw(crowd)
    figure.canvas.draw()
    assert len(figure.axes) <= 25
    assert max(figure.get_size_inches()) < 12
    assert "of 100 parameters" in figure.get_suptitle()


@pytest.mark.parametrize("draw", OF_CHAINS)
def test_a_plot_keeps_to_the_axes_that_it_is_given(draw, funnel):
    figure, axes = plt.subplots(2, 2)
    assert draw(funnel, "z", axes=axes) is figure
    assert plt.get_fignums() == [figure.number]
    assert axes[0, 0].has_data()
    with pytest.raises(ValueError, match="Pass more axes"):
        draw(funnel, axes=axes[0])


def test_a_trace_shows_each_chain_and_each_divergence(funnel):
    *chains, ticks = plot.trace(funnel, "log scale").axes[0].lines
    np.testing.assert_array_equal([c.get_ydata() for c in chains], funnel.draws["log scale"])
    assert set(ticks.get_xdata()) == set(np.nonzero(funnel.stats["diverging"])[1])


@pytest.mark.slow
def test_pairs_mark_the_divergent_draws(funnel):
    everything, marked = plot.pairs(funnel, "z").axes[0].collections
    assert len(everything.get_offsets()) == 1200
    diverged = funnel.draws["z"][funnel.stats["diverging"]]
    np.testing.assert_array_equal(marked.get_offsets(), diverged)


def test_ranks_tell_chains_apart_that_never_meet():
    def apart(x):
        return normal(jnp.abs(x), 50)

    fit = quietly(sx.sample, apart, sx.PerChain([-50.0, 50.0]), key=0, draws=100)
    low, high = (step.get_data() for step in plot.ranks(fit).axes[0].patches)
    assert list(low.values > low.baseline) == [True] * 10 + [False] * 10
    assert list(high.values > high.baseline) == [False] * 10 + [True] * 10


def test_autocorrelation_is_that_of_the_draws(funnel):
    centred = funnel.draws["log scale"] - funnel.draws["log scale"].mean(1, keepdims=True)
    lag_one = np.mean((centred[:, 1:] * centred[:, :-1]).sum(1) / (centred**2).sum(1))
    mean = plot.autocorrelation(funnel, "log scale", lags=5).axes[0].lines[-1].get_ydata()
    assert len(mean) == 6
    assert mean[1] == pytest.approx(lag_one)


@pytest.mark.float64
def test_a_marginal_and_an_envelope_show_the_density():
    laplace = sx.distributions.Laplace(0, 1)
    result = sx.exact.accept_reject(lambda x: -0.5 * x**2, laplace, key=0, n=20_000)
    heights, edges, _ = plot.marginals(result).axes[0].patches[0].get_data()
    expected = 20_000 * np.diff(stats.norm.cdf(edges))
    assert np.all(np.abs(20_000 * heights * np.diff(edges) - expected) < 4.5 * np.sqrt(expected))

    axes = plot.envelope(result).axes[0]
    (x, above), (_, target) = (line.get_data() for line in axes.lines)
    np.testing.assert_allclose(target, np.exp(-0.5 * x**2))
    np.testing.assert_allclose(above, np.exp(0.5 - np.abs(x)), rtol=1e-4)
    for darts, under in zip(axes.collections, [True, False], strict=True):
        x, height = darts.get_offsets().T
        assert np.all((height <= np.exp(-0.5 * x**2)) == under)


def test_convergence_ends_at_the_estimate_and_narrows_as_the_square_root():
    estimate = sx.integrate(jnp.sin, 0, np.pi, key=0, n=10**6, method=sx.integration.MonteCarlo())
    axes = plot.convergence(estimate, truth=2).axes[0]
    counts, values = axes.lines[0].get_data()
    assert (counts[-1], values[-1]) == (estimate.num_evaluations, estimate.value)
    widths = np.array([high[1] - low[1] for low, high in axes.collections[1].get_segments()])
    assert len(counts) > 5
    spread = np.sqrt(np.pi**2 / 2 - 4)
    np.testing.assert_allclose(widths * np.sqrt(counts), 2 * 1.96 * spread, rtol=0.05)


def test_a_path_lies_on_contours_that_cover_the_paths_before_it():
    result = sx.minimize(bowl, [9, 1], path=True)
    _, axes = plt.subplots()
    axes.plot([-20, 0], [0, 5])
    plot.path(result, bowl, axes=axes)
    np.testing.assert_array_equal(axes.lines[1].get_xydata(), result.path)
    (contours,) = axes.collections
    points = contours.get_paths()[-1].vertices
    np.testing.assert_allclose(bowl(points.T), contours.levels[-1], rtol=1e-3)
    assert points[:, 0].min() < -20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: plot.trace(fit, "log scal"), "Did you mean log scale"),
        (lambda fit: plot.trace(fit, 0), "names must be a name"),
        (lambda fit: plot.trace(fit.draws), "takes the result of sx.sample"),
        (lambda fit: plot.trace(fit, axes=plt.figure()), "axes must be matplotlib Axes"),
        (lambda fit: plot.pairs(fit, "z[0]"), "needs two quantities"),
        (lambda fit: plot.convergence(fit, truth=[0, 0]), "truth must be one number, or 3"),
        (plot.envelope, "takes the result of sx.exact.accept_reject"),
        (lambda fit: plot.path(sx.minimize(bowl, [9, 1])), "path=True"),
    ],
)
def test_mistakes_name_their_remedy(call, message, funnel):
    with pytest.raises((TypeError, ValueError), match=message):
        call(funnel)


def test_without_matplotlib_a_plot_says_what_to_install(funnel, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.trace(funnel)

"""Error bars and checks hold for any shape of run."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special

import stochax as sx
from stochax import diagnostics
from stochax._results.summarising import summarise
from stochax.mcmc import MALA, RandomWalk
from tests.support import SIGMAS, assert_share, normal, quietly, two_modes, warned


def stationary(rho, shape, seed=0):
    """Autoregressions of unit variance along the second axis."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=1)


@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.9])
@pytest.mark.parametrize("shape", [(512, 1), (256, 3), (128, 8), (64, 20), (32, 60), (128, 120)])
def test_intervals_cover_for_any_shape(shape, rho):
    draws = stationary(rho, (*shape, 300))
    covered = np.abs(draws.mean((0, 1))) < 1.96 * diagnostics.mcse(draws)
    assert_share(covered, 0.95)
    lags = np.arange(1, shape[1])
    time = 1 + 2 * np.sum((1 - lags / shape[1]) * rho**lags)
    ratios = diagnostics.ess(draws) * time / np.prod(shape)
    assert 0.8 < np.median(ratios) < 1.05  # with few chains, the lower of two estimates counts


@pytest.mark.parametrize("shape", [(8, 1000), (200, 400)])
def test_many_long_chains_have_arvizs_ess(shape):
    import arviz

    draws = stationary(0.6, shape)
    assert diagnostics.ess(draws) == pytest.approx(float(arviz.ess(draws)))


def test_chains_that_share_a_start_count_for_less():
    shared = np.random.default_rng(1).normal(size=(16, 1, 400)).repeat(32, axis=0)
    draws = stationary(0, (512, 2, 400))
    summary = summarise(draws, np.arange(400), [], 0.9, superchains=16)
    np.testing.assert_allclose(summary["mcse"], diagnostics.mcse(draws))

    draws += 0.3 * shared
    summary = summarise(draws, np.arange(400), [], 0.9, superchains=16)
    assert_share(np.abs(summary["mean"]) < 2.13 * summary["mcse"], 0.95)  # Student's, for 16 starts
    np.testing.assert_allclose(summary["mcse"], diagnostics.mcse(draws, superchains=16))
    np.testing.assert_allclose(summary["ess_bulk"], diagnostics.ess(draws, superchains=16))
    with pytest.raises(ValueError, match="needs 600 chains"):
        diagnostics.ess(draws, superchains=300)
    twins = stationary(0, (4, 50)).repeat(2, axis=0)
    assert diagnostics.mcse(twins, superchains=4) > 1.4 * diagnostics.mcse(twins)


@pytest.mark.parametrize(
    ("rho", "shape"), [(0.8, (1000, 40)), (-0.3, (1000, 10)), (0.8, (4, 9000))]
)
def test_the_autocorrelation_time_is_that_of_endless_chains(rho, shape):
    times = diagnostics.autocorrelation_time(stationary(rho, (*shape, 20)))
    assert np.nanmean(times) == pytest.approx((1 + rho) / (1 - rho), rel=0.06)
    assert np.isnan(diagnostics.autocorrelation_time(stationary(0.95, (1000, 10))))


def test_one_draw_from_each_chain_has_an_error_and_a_verdict():
    fit = sx.sample(normal, np.zeros(5), key=0, chains=1024, draws=1)
    np.testing.assert_allclose(fit.summary()["mcse"], fit.draws.std((0, 1), ddof=1) / 32, 1e-5)
    assert "nan" not in str(fit)
    longer = fit.extend(7)
    spread = longer.draws.mean(1).std(0, ddof=1) / 32
    np.testing.assert_allclose(longer.summary()["mcse"], spread, 1e-5)
    enough = fit.extend(sx.Until(10_000))
    assert enough.draws.mean(1).std(0).max() / 32 < 1.1 / np.sqrt(10_000)


@pytest.mark.slow
@pytest.mark.parametrize(("chains", "draws"), [(24, 600), (64, 200), (1024, 1), (1024, 20)])
def test_slow_chains_that_have_mixed_are_quiet(chains, draws):
    fit = sx.sample(normal, np.zeros(5), key=0, chains=chains, draws=draws, method=RandomWalk())
    assert not fit.summary()["rhat"].max() < 1.01


@pytest.mark.slow
@pytest.mark.parametrize("draws", [1, 10])
def test_short_chains_in_two_modes_are_found_out_even_from_one_start(draws):
    starts = sx.PerChain(np.zeros(512))
    settings = {"args": (-1.0, 0.1), "key": 0, "draws": draws, "method": RandomWalk(0.2)}
    assert "not forgotten" in warned(quietly(sx.sample, two_modes, starts, **settings))["high_rhat"]


@pytest.mark.slow
@pytest.mark.parametrize("draws", [1, 300])
def test_so_are_a_very_few_chains_in_another_mode(draws):
    starts = sx.PerChain(np.where(np.arange(512) < 3, 1.5, -1.5))
    settings = {"args": (0.0, 0.1), "key": 0, "draws": draws, "method": RandomWalk(0.2)}
    assert "not forgotten" in warned(quietly(sx.sample, two_modes, starts, **settings))["high_rhat"]


@pytest.mark.slow
def test_one_draw_after_too_short_a_warmup_warns():
    fit = quietly(
        sx.sample, normal, 100.0, method=MALA(0.1), warmup=50, chains=1024, draws=1, key=0
    )
    assert "unsettled_warmup" in warned(fit)


def test_a_drift_that_is_too_small_for_rhat_is_seen():
    settings = {"key": 0, "draws": 200, "warmup": 0, "method": RandomWalk(2.4)}
    fit = quietly(sx.sample, normal, sx.PerChain(np.full(512, 3.0)), **settings)
    assert abs(fit.draws.mean()) > SIGMAS * fit.summary()["mcse"][0]
    assert "drift in x" in warned(fit)["unsettled_warmup"]


def gauge_theory(links):
    """U(1) on a periodic lattice, at β = 2."""
    across, up = links
    return 2 * jnp.cos(across + jnp.roll(up, -1, 0) - jnp.roll(across, -1, 1) - up).sum()


@pytest.mark.slow
@pytest.mark.parametrize("chains", [4, 256])
def test_a_short_chain_is_not_stranded_by_chance(chains):
    run = functools.partial(quietly, sx.sample, key=0, chains=chains, draws=20)
    fits = [run(normal, np.zeros(300), method=MALA(0.05))]
    if chains > 4:
        fits += [run(gauge_theory, np.zeros((2, 8, 8)), constraints=sx.constraints.circular)]
    for fit in fits:
        assert "stranded_chain" not in warned(fit)
        assert "moved chain" not in str(fit)


@pytest.mark.slow
def test_a_stranded_chain_among_many_is_still_named():
    starts = sx.PerChain(np.where(np.arange(256) == 7, 1.5, -1.5))
    fit = quietly(sx.sample, two_modes, starts, args=(-30.0, 0.1), key=0, draws=200)
    assert "Chain 7 stayed" in warned(fit)["stranded_chain"]


def skewed(x):
    return jnp.sum(3 * x - jnp.exp(x))


def correlated(x):
    return normal(x[0]) + normal(x[1:], 0.9 * x[:-1], np.sqrt(0.19))


def lattice(phi):
    hopping = phi * (jnp.roll(phi, 1, 0) + jnp.roll(phi, 1, 1))
    return jnp.sum(0.3 * hopping - phi**2 - 0.1 * (phi**2 - 1) ** 2)


TARGETS = [
    (lambda x: normal(x, 1.0, np.geomspace(0.1, 10, 8)), np.zeros(8), 1.0),
    (skewed, np.zeros(8), special.digamma(3)),
    (correlated, np.ones(8), 0.0),
    (lattice, np.ones((4, 4)), 0.0),
]
LENGTHS = [1, 4, 8, 20, 100, 1000]


@pytest.mark.audit
@pytest.mark.parametrize(
    ("chains", "keys"), [(4, 12), (16, 12), (64, 8), (256, 6), (1024, 6), (4096, 5)]
)
def test_quiet_intervals_cover_and_false_alarms_are_rare(chains, keys, record_property):
    covered, alarms = {length: [] for length in LENGTHS}, []
    for number, (logdensity, init, truth) in enumerate(TARGETS):
        for kind, method in enumerate([None, MALA(), RandomWalk()]):
            for key in 1000 * number + 100 * kind + chains * 10_000 + np.arange(keys):
                settings = {"key": int(key), "chains": chains, "method": method, "draws": 1}
                fit = quietly(sx.sample, logdensity, init, **settings)
                for have, length in zip([1, *LENGTHS], LENGTHS, strict=False):
                    fit = quietly(fit.extend, length - have) if length > have else fit
                    summary = fit.summary()
                    if min(summary["ess_bulk"].min(), summary["ess_tail"].min()) > 800:
                        alarms.append([(number, kind, length, code) for code in warned(fit)])
                    if not fit.warnings:
                        covered[length].extend(
                            abs(summary["mean"] - truth) < 1.96 * summary["mcse"]
                        )

    shares = {n: (round(float(np.mean(x)), 3), len(x)) for n, x in covered.items() if x}
    false = [each for each in alarms if each]
    record_property("coverage", shares)
    print(f"{chains} chains: {shares}; {len(false)} of {len(alarms)} warn: {false}")
    assert len(false) <= len(alarms) / 20
    for length, (share, count) in shares.items():
        if count >= 400:
            assert 0.92 <= share <= 0.98, length
        else:  # too few are quiet to measure their share so closely
            assert_share(covered[length], 0.95)

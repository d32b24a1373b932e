"""One long tail among many normal parameters is right, or warns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import t as student
from scipy import stats

import stochax as sx
from stochax.mcmc._judging.tails import missed_mass
from tests.support import SIGMAS, assert_mean, assert_share, normal, quietly, warned


def among_normals(x, freedom):
    return student.logpdf(x[0], freedom) + normal(x[1:])


def beside_a_regression(x, freedom, direction, rows, y):
    """Along ``direction`` the first three entries are a Student t, and across it normal."""
    along = x[:3] @ direction
    own = student.logpdf(along, freedom) + normal(x[:3] - along * direction)
    return own + normal(y, rows @ x[3:]) + len(y) / 2


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(70_000, 2))
    return rows, rows @ [1, -2] + rng.normal(size=len(rows))


@pytest.mark.parametrize("direction", [[1, 0, 0], [0.6, -0.64, 0.48]], ids=["axis", "oblique"])
def test_a_student_coordinate_beside_long_data_has_its_spread(regression, direction):
    args = (8.0, np.array(direction, float), *regression)
    result = sx.approximate(beside_a_regression, np.zeros(5), args=args, key=0)
    squares = (result.draws[:, :3] @ direction) ** 2
    assert_share(squares > stats.t.isf(0.02, 8) ** 2, 0.04)
    assert abs(squares.mean() - 8 / 6) < SIGMAS * np.sqrt((8 - 16 / 9) / len(squares))


def test_long_data_with_normal_tails_still_need_few_weights(regression):
    args = (1e4, np.eye(3)[0], *regression)
    result = sx.approximate(beside_a_regression, np.zeros(5), args=args, key=0)
    assert "judged by 256" in repr(result)


@pytest.mark.parametrize("freedom", [1, 1.5, 3, 8])
def test_exact_draws_pass_and_draws_cut_short_do_not(freedom):
    def missed(x):
        return missed_mass(lambda z: stats.t.logpdf(z[:, 0], freedom), x, x[:, 0], np.ones(1), 1000)

    samples = stats.t.rvs(freedom, size=(40, 2000, 1), random_state=0)
    assert not any(map(missed, samples))
    seen, mass = missed(samples[0][abs(samples[0][:, 0]) < stats.t.isf(0.02, freedom)])
    assert mass - seen == pytest.approx(0.04, abs=0.01)


@sx.mcmc.method
class Timid(sx.mcmc.Kernel):
    """A random walk that mixes well, but never goes beyond ±12."""

    def step(self, key, here, target):
        move, decide = jax.random.split(key)
        there = target.at(here.position + 4 * jax.random.normal(move, here.position.shape))
        ratio = jnp.where(abs(there.position[0]) < 12, there.logdensity - here.logdensity, -jnp.inf)
        return sx.mcmc.metropolis(decide, here, there, ratio)


def test_chains_that_mix_well_without_a_tail_warn_and_the_remedy_cures_them():
    settings = {"args": (1.0,), "key": 0, "method": Timid(), "thin": 10}
    fit = quietly(sx.sample, among_normals, [0.0], **settings)
    assert list(warned(fit)) == ["missed_tail"]
    assert "custom(jnp.sinh, jnp.arcsinh)" in warned(fit)["missed_tail"]
    rule = sx.constraints.custom(jnp.sinh, jnp.arcsinh)
    fit = sx.sample(among_normals, [0.0], constraints=rule, **settings)
    assert_mean(abs(fit.draws) > stats.cauchy.isf(0.01), 0.02)


@pytest.mark.audit
@pytest.mark.parametrize("key", range(20, 26))
@pytest.mark.parametrize("verb", [sx.sample, sx.approximate])
def test_one_cauchy_among_149_normals(verb, key):
    fit = quietly(verb, among_normals, np.zeros(150), args=(1.0,), key=key)
    share = np.mean(abs(fit.draws[..., 0]) > stats.cauchy.isf(0.01))
    print(share / 0.02, list(warned(fit)))
    assert fit.warnings or share > 0.01


def test_a_far_mode_that_the_draws_have_found_is_no_missed_tail():
    rng = np.random.default_rng(0)
    for place in np.geomspace(8, 500, 60):
        x = (rng.standard_t(5, 2000) + place * (rng.random(2000) < 0.2))[:, None]

        def logdensity(z, place=place):
            return np.log(0.8 * stats.t.pdf(z[:, 0], 5) + 0.2 * stats.t.pdf(z[:, 0], 5, place))

        assert not missed_mass(logdensity, x, x[:, 0], np.ones(1), 2000), place

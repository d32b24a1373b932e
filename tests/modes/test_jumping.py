"""The kernel that jumps between modes."""

import numpy as np
import pytest

import stochax as sx
from stochax._conditional.mixture import Mixture
from stochax._core.trees.records import replace
from stochax.mcmc._kernels.jumping import JumpingNUTS
from tests.modes.generated import stacked
from tests.support import quietly

WEIGHTS, CENTRES = np.array([0.7, 0.3]), np.array([[-1.0, 0], [0, 0.3]])
WIDTHS = np.array([[0.9, 0.6], [0.3, 0.2]])


def checked():
    """The bumps overlap, and the mixture has the wrong shares, centres and shapes."""
    rng = np.random.default_rng(0)
    own = rng.choice(2, 20_000, p=WEIGHTS)
    roots = np.array([[[1.1, 0], [0.3, 0.5]], [[0.4, 0], [-0.1, 0.3]]])
    mixture = Mixture.of(np.array([0.4, 0.6]), CENTRES + 0.15, roots)
    draws = rng.normal(CENTRES[own], WIDTHS[own])
    kernel = replace(JumpingNUTS.of(mixture, np.arange(2), np.dtype("f4")), step_size=0.5)
    settings = {"key": 0, "args": (WEIGHTS, CENTRES, WIDTHS)}
    return quietly(sx.mcmc.check_invariance, kernel, stacked, draws, **settings)


def test_it_leaves_its_target_invariant():
    assert checked()


@pytest.mark.slow
@pytest.mark.parametrize("part", ["log_dets", "log_owned"])
def test_that_check_fails_if_a_part_of_the_ratio_is_left_out(part, monkeypatch):
    whole = getattr(Mixture, part)
    monkeypatch.setattr(Mixture, part, lambda *given: 0 * whole(*given).clip(-1))
    assert not checked()

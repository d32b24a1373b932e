"""The command that checks a user's GPU must be able to fail."""

import numpy as np
import pytest

from benchmarks import accelerator
from benchmarks.conjugate import verdict


def test_draws_are_right_only_if_they_are_enough_and_have_both_moments():
    z = np.random.default_rng(0).normal(size=(50, 4, 1000, 3))
    assert verdict(z) == {"right": True, "ess": pytest.approx(50 * 4000, rel=0.1)}
    one = np.arange(50)[:, None, None, None] == 7
    for wrong in (z + 0.2 * one, z * (1 + 0.2 * one), np.where(one, np.nan, z), z[:, :, :10]):
        assert not verdict(wrong)["right"]


def test_a_wrong_or_missing_answer_is_an_error_and_a_peers_is_not(monkeypatch, capsys):
    faults = {"numpyro": {"right": False}}

    def measure(_, case, *arguments, timeout):
        assert timeout <= accelerator.CASE_SECONDS
        return faults.get(case, {"right": True, "cold": 2.0, "warm": 1.0, "ess": 500})

    monkeypatch.setattr(accelerator, "measure", measure)
    accelerator.main()
    assert "| One fit | 2.0 s, then 1.00 s; 500 | **wrong** |" in capsys.readouterr().out
    faults |= {"under_jit": {"right": False}, "funnel": None}
    with pytest.raises(SystemExit, match="Wrong or missing: A funnel; Under `jit`"):
        accelerator.main()

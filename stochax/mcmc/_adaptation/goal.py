"""The mean acceptance that a Hamiltonian kernel should aim at, judged from warm-up's draws.

0.8 is efficient on targets that are close to normal. Many sound targets have a steep wall, such as
that of a half-normal on the log scale, where steps of that length now and then diverge. Shorter
ones cure it. In a funnel no step is short enough: shorter ones would only hide the divergences that
reveal it.
"""

import numpy as np

USUAL, CAREFUL, WARY = 0.8, 0.9, 0.95


def goal_and_ceiling(logdensity: np.ndarray, gradients: np.ndarray) -> tuple[float, float]:
    """The acceptance to aim at, and the most that divergences may later raise it to.

    Args:
        logdensity: The draws' log-densities.
        gradients: Their centred gradients, with the coordinate as the last axis.
    """
    size = gradients.shape[-1]
    if logdensity.var() > 1.4 * size + 0.5:  # a normal target has d/2, and a funnel many times that
        return USUAL, USUAL

    # A wall shows as rare, large gradients. On a normal target their kurtosis is 3.
    squares = gradients.reshape(-1, size) ** 2
    kurtosis = np.nan_to_num(np.mean(squares**2, axis=0) / np.mean(squares, axis=0) ** 2).max()
    excess = kurtosis - (3.8 + 0.35 * np.log(size))  # over what chance gives among d coordinates
    return (WARY if excess > 1.5 else CAREFUL if excess > 0 else USUAL), WARY


def raised(goal: float, ceiling: float) -> float:
    """The next goal, after a window with divergences."""
    return min(CAREFUL if goal < CAREFUL - 0.01 else WARY, ceiling)

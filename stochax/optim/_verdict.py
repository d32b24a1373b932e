"""The warnings of a solve, or of a batch of solves."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stochax._core.reporting.notices import Notice, for_batch
from stochax._core.reporting.words import listing, or_float64
from stochax._core.trees.layout import Layout
from stochax.optim._conditions import entry_names
from stochax.optim._status import Status, succeeded

_FAILURES = {
    Status.MAX_EVALUATIONS: (
        "budget_spent",
        "max_evaluations ran out before convergence. Raise it, or go on from result.x.",
    ),
    Status.MAX_STEPS: (
        "budget_spent",
        "max_steps ran out before convergence. Raise it, or go on from result.x.",
    ),
    Status.STALLED: (
        "stalled",
        "Progress stopped at a point that is not stationary. The function may have a kink, a "
        "jump or a NaN region there, or too much rounding error. Its optimum may also lie at "
        "infinity. Declare limits in `bounds`, shorten a fixed step, or switch to the "
        "gradient-free sx.search.CMAES(){or_float64}.",
    ),
    Status.SADDLE: (
        "saddle",
        "The gradient is zero, but the function still improves along some direction. Leave `step` "
        "at None, which escapes such points, or start elsewhere.",
    ),
    Status.FLAT: (
        "flat",
        "The function has neither slope nor curvature at the start, so no method can tell which "
        "way is down. Start elsewhere, or use sx.search.CMAES() if the function is piecewise "
        "constant.",
    ),
    Status.DIVERGED: (
        "diverged",
        "The steps made the function worse, or led where it is not finite. Shorten the step, or "
        "leave `step` at None for a line search.",
    ),
    Status.UNBOUNDED: (
        "unbounded",
        "The function improves without limit. Check its sign, since minimize goes down and "
        "maximize up, or give `bounds`.",
    ),
    Status.NOT_FINITE: (
        "not_finite",
        "The function or its gradient is NaN or infinite at every point that was tried. Look for "
        "NaN in the data, and check the start and the bounds.",
    ),
    Status.INTERRUPTED: (
        "interrupted",
        "The run was interrupted, and x is the point that it had reached. Go on from result.x.",
    ),
}


_CHANCE = 1e-3
"""The false-alarm rate of the χ² test of ``noise``, for one fit or for a whole batch."""


def judge(
    status: np.ndarray, findings: dict[str, Any], layout: Layout, free: Layout, conditions: Any
) -> tuple[Notice, ...]:
    """``layout`` is that of the user's point, and ``free`` that of a position."""
    faults = [*_faults(status, findings, free), *_on_limits(findings, layout)]
    faults += _against_noise(status, findings)
    if (infeasible := np.asarray(status == Status.INFEASIBLE.value)).any():
        violated = (findings["violated"] & infeasible[..., None]).any(tuple(range(status.ndim)))
        names = listing(np.array(entry_names(conditions))[violated], limit=6)
        message = (
            f"The problem seems infeasible: no point near this one meets {names}, together with "
            "the other conditions and the bounds. Check their signs and limits. If a solution does "
            "exist, start nearer to it."
        )
        faults.insert(0, ("infeasible", infeasible, message))
    return for_batch(faults, "solves")


def _on_limits(findings: dict[str, Any], layout: Layout) -> Iterator[tuple[str, np.ndarray, str]]:
    if "on_limit" not in findings:
        return
    entries, overshot = findings["on_limit"], findings["overshot"]
    yield (
        "stalled",
        overshot,
        f"The solve overshot onto a limit of the constraint of "
        f"{_names(layout, entries & overshot[..., None])}, where no slope is left, though the "
        "optimum lies inside. Start nearer to it, or declare the limit in `bounds` instead.",
    )
    if "covariance" in findings or "spread" in findings:
        yield (
            "on_limit",
            np.asarray(entries.any(-1) & ~overshot),
            f"The fit is on a limit of the constraint of "
            f"{_names(layout, entries & ~overshot[..., None])}, and would be better beyond it. A "
            "parameter on its limit has no standard error, and the errors of the others take it as "
            "fixed there. Widen the constraint, or take the parameter out and fix it at the limit.",
        )


def _against_noise(
    status: np.ndarray, findings: dict[str, Any]
) -> Iterator[tuple[str, np.ndarray, str]]:
    if not np.any(findings.get("noise_known", False)):
        return
    from scipy.special import chdtr, chdtrc

    value, freedom = findings["chi_square"], findings["freedom"]
    tested = np.asarray(succeeded(status)) & (freedom > 0)
    for tail, side, cause in [
        (chdtrc, "large", "The model does not fit, or the error bars are too small"),
        (chdtr, "small", "The error bars are too large, or the residuals are not independent"),
    ]:
        affected = np.asarray(tested & (tail(freedom, value) < _CHANCE / 2 / status.size))
        first = np.argmax(affected)
        yield (
            "noise_contradicted",
            affected,
            f"χ² is {np.ravel(value)[first]:.4g} on {np.ravel(freedom)[first]} degrees of freedom, "
            f"which is too {side} for the `noise` given. {cause}, so the standard errors are "
            "wrong. Look at the residuals, or leave `noise` out to estimate it.",
        )


def _names(layout: Layout, flags: np.ndarray) -> str:
    """The names of the parameters that are flagged, in any solve of a batch."""
    indices = np.flatnonzero(flags.reshape(-1, layout.size).any(0))
    return listing([*map(layout.label, indices[:6]), *indices[6:]], limit=6)


def _faults(
    status: np.ndarray, findings: dict[str, Any], layout: Layout
) -> Iterator[tuple[str, np.ndarray, str]]:
    if findings.get("blurred") and (succeeded(status) or status == Status.STALLED):
        names = _names(
            layout, findings["confounded" if "confounded" in findings else "undetermined"]
        )
        yield (
            "low_precision",
            np.array(True),
            f"The precision of float32 is too low to tell {names} apart at this point, so neither "
            f"the fit nor its errors can be trusted. Centre and rescale the data{or_float64()}.",
        )
        if succeeded(status):
            return
    if "overflows" in findings:
        yield (
            "low_precision",
            findings["overflows"],
            f"The precision of {layout.dtype} stopped the fit: the squares of its derivatives "
            f"overflow. Rescale the parameters, start elsewhere{or_float64()}.",
        )
    for failure, (code, message) in _FAILURES.items():
        yield code, np.asarray(status == failure.value), message.format(or_float64=or_float64())
    converged = np.asarray(succeeded(status))

    def named(finding: str) -> tuple[np.ndarray, str]:
        entries = findings[finding] & converged[..., None]
        return np.asarray(entries.any(-1)), _names(layout, entries)

    if "early" in findings:
        yield (
            "stopped_early",
            converged & findings["early"],
            "The stopping test holds, but by Newton's step the optimum is still far away. A short "
            "step, or a gradient that is small beside that of a steep start, does not prove that "
            "it is near. Go on from result.x, or tighten the `tolerance`.",
        )
    if "underflows" in findings:  # which a sparse fit lacks, since it works in float64
        yield (
            "low_precision",
            findings["underflows"],
            "The residuals are so small that their squares underflow, so neither the fit nor its "
            "errors can be trusted. Divide them by their typical size.",
        )
        yield (
            "low_precision",
            converged & findings["unfinished"],
            f"The precision of {layout.dtype} stopped the fit short of the minimum, by a fifth of "
            f"a standard error or more. Centre and rescale the data{or_float64()}.",
        )
    if "confounded" in findings:
        yield (
            "small_loss_scale",
            converged & (findings["outlying"] > 0.75),
            "Over three quarters of the residuals exceed loss_scale, and so count as outliers. The "
            "standard errors are then far too small. Set loss_scale near the size of the noise.",
        )
        affected, names = named("confounded")
        isolated = affected & findings.get("strict", False)
        yield (
            "not_identifiable",
            isolated,
            f"The Jacobian is singular in {names} at an isolated minimum, so the standard errors, "
            "which are computed from the Jacobian, are infinite. That is typical of a local "
            "minimum at which equations are left unsolved. See that the function returns every "
            "residual, not the sum of their squares; then start elsewhere, or use "
            "method=sx.search.CMAES().",
        )
        yield (
            "not_identifiable",
            affected & ~isolated,
            f"The data do not determine {names}: other values fit as well, so the standard errors "
            "are infinite. Remove a parameter that is not identifiable, or fix it with equal "
            "bounds. If the model is sound, see that the function returns every residual, not the "
            f"sum of their squares; then start elsewhere{or_float64()}.",
        )
    elif "undetermined" in findings:
        affected, names = named("undetermined")
        yield (
            "not_identifiable",
            affected,
            f"The likelihood does not determine {names}, so the standard errors are infinite. "
            "Remove a parameter, or fix it with equal bounds. If the model is sound, centre and "
            f"rescale the data{or_float64()}.",
        )
    elif "loose" in findings:
        affected, names = named("loose")
        yield (
            "flat",
            affected,
            f"The function is flat in {names} at this point, so other values are just as good. "
            "Such a parameter may be unused, lie on a plateau, or have its optimum at infinity. "
            "Start elsewhere, or give `bounds`.",
        )
    if "runs" in findings:
        yield (
            "found_once",
            converged & (findings["hits"] == 1) & (findings["runs"] > 1),
            "Only one run of the search found this value, and the others settled on worse ones, so "
            "a better one may exist. Raise max_evaluations, or try another key.",
        )

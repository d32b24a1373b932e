"""Newton's method."""

from typing import Any

from stochax._core.trees.records import method
from stochax.optim._curvature import MAX_DENSE, survey
from stochax.optim._methods.line import Heading, LineDescent
from stochax.optim._objective import Objective, Point
from stochax.optim._steps import Armijo, Exact, Wolfe


@method
class Newton(LineDescent):
    """Newton's method, which moves along d = −H⁻¹∇f for the Hessian H.

    It solves a quadratic in one step, and converges quadratically near a minimum. Above 256
    parameters it finds d by conjugate gradients on Hessian-vector products. From 500 on it looks
    for a sparse Hessian, and factorises that wherever it is positive definite.

    Args:
        step: A step rule or a fixed size. ``1.0`` gives the textbook method, which converges to a
            saddle as readily as to a minimum. ``None`` is a Wolfe line search. With any line
            search, negative curvature is treated as positive, so that d goes downhill, and the
            method leaves a saddle along the direction of most negative curvature.

    >>> result = sx.minimize(lambda x: (x - 3) ** 2, 0.0, method=sx.optim.Newton(step=1.0))
    >>> round(float(result.x), 12), result.num_steps
    (3.0, 1)
    """

    step: Any = None

    _direction_cost = 1

    def _direction(self, objective: Objective, here: Point, memory: None) -> Heading:
        objective.require_hessian("Newton", " Or use sx.optim.LBFGS(), which needs none.")
        dense = self._dense(len(here.position))
        return Heading(survey(objective, here, dense=dense, signed=not self._safeguarded()).step)

    def _safeguarded(self) -> bool:
        return isinstance(self._rule, Armijo | Wolfe | Exact)

    def _dense(self, size: int) -> bool:
        return size <= MAX_DENSE

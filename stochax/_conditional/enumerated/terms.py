"""Split the result of a program into a constant, and arrays of terms with weights.

The last operations of a log-density are linear: they scale, mask and add up. The terms are what
goes into those, and their weights are the gradient of the result with respect to them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stochax._conditional.enumerated.program import Values, among, variables
from stochax._conditional.enumerated.reads import PLACING, Follower
from stochax._core.auditing.operations import LOOKUPS, MOVES
from stochax._core.compiling.jaxprs import applied

_ADDING = ("add", "add_any", "sub")
_TOTALS = ("reduce_sum", "cumsum", "dot_general", "scatter-add")


class Split:
    """The result of a program as a sum.

    Attributes:
        terms: The variables of which it is a weighted sum. Each reads some discrete entries.
    """

    def __init__(self, follower: Follower) -> None:
        self._program, self._reads = follower.program, follower.reads
        self._sums: set[Any] = set()
        for equation in self._program.equations:
            if self._is_sum(equation, follower):
                self._sums.update(equation.outvars)
        below = [x for each in self._program.equations for x in each.outvars if x not in self._sums]
        self._linear = self._program.upstream(self._program.outputs, set(below))
        used = [*(x for each in self._linear for x in each.invars), *self._program.outputs]
        self._others = [x for x in dict.fromkeys(variables(used)) if x not in self._reads]
        self.terms = [
            x for x in dict.fromkeys(variables(used)) if x in self._reads and x not in self._sums
        ]

    def _is_sum(self, equation: Any, follower: Follower) -> bool:
        """Whether it is linear, and adds up numbers that read different entries or passes them on.

        Any other linear operation stays within a term, which loses fewer digits.
        """
        name, marked = equation.primitive.name, [among(x, self._reads) for x in equation.invars]
        places = _data_of(equation)
        if not any(marked) or any(mark for k, mark in enumerate(marked) if k not in places):
            return False
        if name in ("mul", "dot_general") and all(marked):
            return False
        if name in _TOTALS or any(among(x, self._sums) for x in equation.invars):
            return True
        if name not in _ADDING:
            return False
        first, second = (follower.of(x).degree for x in equation.invars)
        return bool((follower.of(equation.outvars[0]).degree > np.maximum(first, second)).any())

    def weights(self, values: Values, dtype: np.dtype) -> tuple[jax.Array, list[jax.Array]]:
        """The constant, and the weight of each number of the ``terms``."""
        self._program.run(values, self._others)

        def apply(equation: Any, inputs: list[Any]) -> list[Any]:
            name, places = equation.primitive.name, _data_of(equation)
            inputs = [jnp.asarray(x, dtype) if k in places else x for k, x in enumerate(inputs)]
            if name == "convert_element_type":
                return inputs
            if name == "dot_general":
                numbers = equation.params["dimension_numbers"]
                return [jax.lax.dot_general(inputs[0], inputs[1], numbers, precision="highest")]
            if name == "scatter-add":
                numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
                return [jax.lax.scatter_add(inputs[0], inputs[1], inputs[2], numbers, mode=mode)]
            return applied(equation, inputs)

        def total(terms: list[jax.Array]) -> jax.Array:
            own = values | dict(zip(self.terms, terms, strict=True))
            return jnp.asarray(self._program.run(own, self._program.outputs, apply)[0], dtype)

        blank = [jnp.zeros(x.aval.shape, dtype) for x in self.terms]
        constant, weights = jax.value_and_grad(total)(blank)
        # A NaN comes of a factor that is masked later. One that is not shows in the constant.
        return constant, [jnp.where(jnp.isnan(x), 0, x) for x in weights]


def _data_of(equation: Any) -> Any:
    """The places of the operands in which an equation is linear."""
    name, every = equation.primitive.name, range(len(equation.invars))
    kind = getattr(equation.outvars[0].aval.dtype, "kind", "") if equation.outvars else ""
    if kind not in ("f", "i") or (kind == "i" and name in ("div", *LOOKUPS)):
        return ()
    if name == "convert_element_type":
        return every if kind == "f" or equation.invars[0].aval.dtype.kind == "i" else ()
    if name in (*_ADDING, *MOVES, "neg", "copy", "mul", "dot_general", "reduce_sum", "cumsum"):
        return every
    others = {"select_n": every[1:], "div": (0,), "scatter-add": (0, 2)}
    return (others | PLACING | dict.fromkeys(LOOKUPS, (0,))).get(name, ())


def weighted(weight: jax.Array, term: jax.Array) -> jax.Array:
    """Their product. A weight of zero masks even a term that is not finite."""
    finite = jnp.isfinite(term := term.astype(weight.dtype))
    beyond = jax.lax.stop_gradient(jnp.where(weight == 0, 0, weight * term))
    return jnp.where(finite, weight * jnp.where(finite, term, 0), beyond)

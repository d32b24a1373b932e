"""Turn a jitted function into an executable: in the background, and in the way that suits its size.

On a CPU, XLA dispatches each operation of a loop by itself, which for small arrays costs several
times the arithmetic. It can emit a whole call as one kernel, but does so unasked only for tiny
loops. The tag and the options here are hints: where XLA refuses them, it compiles as usual.
"""

import contextlib
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp

from stochax._core.compiling.jaxprs import largest_array, primitives
from stochax._core.running.machine import Threads
from stochax._core.trees.arrays import PyTree

_LIGHT_SIZE = 10_000
_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
_CPU_OPTIONS: dict[str, Any] = {_LIBRARY: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
"""XLA's library of kernels is quick at matrix products, but up to three times slower at sums."""
_LIGHT_OPTIONS = (
    _CPU_OPTIONS
    | {"xla_backend_optimization_level": 2}
    | ({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {})
)
"""They compile sooner, and cost little on small arrays."""
_ONE_KERNEL_OPTIONS = _LIGHT_OPTIONS | {
    _LIBRARY: "",
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
}
_TRIED = jax.__version_info__ < (0, 13)
"""Where XLA fails at one kernel it may abort the process, so an untested release is not asked."""
_PLAIN = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh
    cumsum custom_jvp_call custom_vjp_call digamma div dot_general dynamic_slice
    dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite jit le lgamma log log1p logistic lt max min mul ne neg nextafter not or pad
    polynomial population_count pow random_bits random_fold_in random_split random_unwrap
    random_wrap reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev
    round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh
    slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while xor
"""
"""The primitives that may go into one kernel. Others, such as a sort, need XLA's runtime."""


def compile_soon(jitted: Any, inputs: PyTree, light: bool, rarely_run: bool = False) -> Future[Any]:
    """Lower a function, and leave it to compile. ``light`` is what `is_light` says of its work."""
    plain = traced = jitted.trace(*inputs)
    options = _LIGHT_OPTIONS if light else _CPU_OPTIONS if jax.default_backend() == "cpu" else {}
    if light and rarely_run:
        options = options | {"xla_backend_optimization_level": 0}
    elif light and _TRIED and set(primitives(plain.jaxpr.jaxpr)) <= set(_PLAIN.split()):
        traced, options = _as_one_kernel(jitted).trace(*inputs), _ONE_KERNEL_OPTIONS
    lowered = traced.lower()

    def work() -> Any:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
        return plain.lower().compile()

    threads = Threads(1)
    future = threads.submit(work)
    threads.shutdown(wait=False)
    return future


def _as_one_kernel(jitted: Any) -> Any:
    """The same function, as a single tagged call.

    XLA aborts on an argument of that call which it finds no use for. So the call returns all that
    it is given, and is given no empty array.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call  # which may move

    def filled(leaf: Any, given: Any) -> Any:
        return jnp.zeros(leaf.shape, leaf.dtype) if given is None else given

    def call(*inputs: PyTree) -> PyTree:
        def kernel(given: PyTree) -> tuple[PyTree, PyTree]:
            whole = jax.tree.map(filled, inputs, given)
            return jitted(*whole), given

        given = jax.tree.map(lambda leaf: leaf if leaf.size else None, inputs)
        tagged = xla_metadata_call(kernel, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier(tagged(given))[0]  # which hides that one is dropped

    return jax.jit(call)


def is_light(program: Any) -> bool:
    """Whether a jaxpr is for a CPU and has only small arrays, so that overheads are its cost."""
    return jax.default_backend() == "cpu" and largest_array(program.jaxpr) <= _LIGHT_SIZE

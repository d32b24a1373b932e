"""The JAX settings under which every verb runs.

The debugging settings are off. They are meant for the user's code and would stop ours: a sampler
meets NaN on purpose, broadcasts freely, and cannot work without compiling.

Matrix products have full precision, unless the user has chosen one. An accelerator would otherwise
round their inputs to three digits. A CPU never does, and asking it would only cost XLA its quickest
kernels.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

_users_promotion: contextvars.ContextVar[str | None] = contextvars.ContextVar("rank", default=None)


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """Apply those settings in this thread. It also serves as a decorator."""
    token = _users_promotion.set(users_rank_promotion())
    try:
        with (
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.disable_jit(False),
            jax.numpy_rank_promotion("allow"),
            full_precision(),
        ):
            yield
    finally:
        _users_promotion.reset(token)


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Trace matrix products at full precision, unless the user has chosen another."""
    usual = None if jax.default_backend() == "cpu" else "highest"
    return jax.default_matmul_precision(jax.default_matmul_precision.value or usual)


def users_rank_promotion() -> str:
    """The rank promotion setting outside `usual_settings`, for tracing the user's function."""
    return _users_promotion.get() or jax.numpy_rank_promotion.value

"""Turn off JAX's debugging settings, which are meant for the user's code and would stop ours.

A sampler meets NaN on purpose, broadcasts freely, and cannot work without compiling.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

_users_promotion: contextvars.ContextVar[str | None] = contextvars.ContextVar("rank", default=None)


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """Turn the debugging settings off in this thread. It also serves as a decorator."""
    token = _users_promotion.set(users_rank_promotion())
    try:
        with (
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.disable_jit(False),
            jax.numpy_rank_promotion("allow"),
        ):
            yield
    finally:
        _users_promotion.reset(token)


def users_rank_promotion() -> str:
    """The rank promotion setting outside `usual_settings`, for tracing the user's function."""
    return _users_promotion.get() or jax.numpy_rank_promotion.value

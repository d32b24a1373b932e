"""A fault in a check must not stop a user's sound function, nor pass unseen in our tests."""

import contextlib

strict = False
"""The tests set this, so that a check cannot be off unnoticed."""


def forgiving() -> contextlib.AbstractContextManager[None]:
    """A block that is abandoned if it raises, as it may on an operation of a later JAX."""
    return contextlib.nullcontext() if strict else contextlib.suppress(Exception)

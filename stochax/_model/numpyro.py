"""A NumPyro model, as a log-density on its constrained values."""

from collections.abc import Callable
from typing import Any

from stochax._core.inputs.checks import reading_values
from stochax._core.inputs.columns import read_column, recoded, split
from stochax._core.reporting.extras import optional
from stochax._model.model import Imported, argument_names


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Imported:
    """Convert a NumPyro model and its arguments into a log-density for `sample`.

    It needs no ``init`` or ``constraints``. A fit has the latent sites, on their constrained scale,
    and the deterministic sites, under their own names. Plates name the axes, and the observed sites
    give the log-likelihood. Discrete sites are [summed out or moved](../discrete.md).

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(counts):
    ...     rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    ...     numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    >>> fit = sx.sample(sx.from_numpyro(model, np.array([3, 7, 4, 6])), key=0)
    >>> round(float(fit.draws["rate"].mean()))
    4
    """
    optional("numpyro.handlers", "sx.from_numpyro")
    from stochax._model.numpyro_reading import Reading
    from stochax._model.numpyro_sites import Program

    if not callable(model):
        raise TypeError(f"model must be a function with NumPyro's statements; got {model!r:.60}.")
    args, kwargs = tuple(map(as_given, args)), {k: as_given(x) for k, x in kwargs.items()}
    by_name = dict(zip(argument_names(model, len(args), 0), args, strict=True)) | kwargs
    with reading_values("sx.from_numpyro"):
        return Reading(Program(model, args, kwargs)).imported(by_name)


def as_given(argument: Any) -> Any:
    """Turn a series into an array. Other arguments stay as they are, since they may set shapes."""
    columns, is_series = split("An argument", argument) or ([], False)
    if not is_series:
        return argument
    column = read_column(series := columns[0][1])
    if column.values is None and column.fault:
        raise type(column.fault)(f"A series {column.fault}")
    return recoded(series, column, None).values  # NumPyro reads numbered categories as numbers

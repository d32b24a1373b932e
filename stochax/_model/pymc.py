"""A PyMC model, as a JAX log-density on its constrained values."""

from typing import Any

from stochax._core.inputs.checks import reading_values
from stochax._core.reporting.extras import optional
from stochax._model.model import Imported


def from_pymc(model: Any) -> Imported:
    """Convert a PyMC model into a log-density for `sample`.

    It needs no ``init`` or ``constraints``, and keeps the model's ``dims`` and ``coords``. A fit
    has the free variables, on their constrained scale, and the deterministics, under their own
    names. The observed variables give the log-likelihood. Discrete variables are
    [summed out or moved](../discrete.md).

    The data are read now, so later changes to them have no effect. PyTensor turns on JAX's float64,
    unless its ``floatX`` is float32.
    """
    pymc = optional("pymc", "sx.from_pymc")
    if not isinstance(model, pymc.Model):
        raise TypeError(f"model must be a pymc.Model; got {model!r:.60}.")
    if not model.free_RVs:
        raise ValueError("The model has no free variable, so there is nothing to sample.")
    from stochax._model.pymc_reading import imported

    with reading_values("sx.from_pymc"):
        return imported(model)

"""The result of `sample`."""

import html
from typing import Any

import numpy as np

from stochax._core.arrays import PyTree
from stochax._core.checks import counted, listing
from stochax._core.notices import Notice, notices_as_html, notices_as_text
from stochax.mcmc._driver.samples import Samples
from stochax.mcmc._driver.summary import Summary
from stochax.mcmc._kernel import Kernel

_ARVIZ_NAMES = {
    "logdensity": "lp",
    "acceptance": "acceptance_rate",
    "num_gradients": "n_steps",
    "at_limit": "reached_max_treedepth",
}


class Fit:
    """Draws from a distribution, with the evidence on whether to trust them. Print it.

    Attributes:
        draws: NumPy arrays in the start's structure, with leading axes (chain, draw).
        stats: NumPy arrays with axes (chain, draw): ``logdensity``, which includes the
            constraints' log-Jacobian; the fields of `StepInfo`; and ``step_size`` if it was tuned.
        warnings: Records with a stable ``code`` and a ``message``. A healthy run has none.
        method: The kernel that made the draws.
        num_warmup: The steps that each chain took before its first draw.
        num_gradients: The gradients evaluated for all chains, warm-up included.
    """

    def __init__(
        self,
        samples: Samples,
        summary: Summary,
        warnings: list[Notice],
        *,
        method: Kernel,
        num_warmup: int,
        num_gradients: int,
        moved: np.ndarray,
    ) -> None:
        self.draws: PyTree = samples.points()
        self.stats = samples.stats
        self.warnings = warnings
        self.method = method
        self.num_warmup = num_warmup
        self.num_gradients = num_gradients
        self._samples = samples
        self._summary = summary
        self._moved = moved

    def summary(self, level: float = 0.9) -> Summary:
        """Each parameter's mean, spread, central interval of probability ``level``, and mixing."""
        return self._summary if level == self._summary.level else self._samples.summary(level)

    def to_arviz(self) -> Any:
        """The draws and statistics as an ``InferenceData``, or a ``DataTree`` under ArviZ 1."""
        try:
            import arviz
            import xarray
        except ImportError as error:
            raise ImportError(
                "to_arviz needs ArviZ. Install it with `pip install arviz`."
            ) from error

        def dataset(arrays: dict[str, np.ndarray]) -> Any:
            variables = {}
            coordinates: dict[str, np.ndarray] = {}
            for name, array in arrays.items():
                name += "_" * (name in ("chain", "draw"))
                axes = ["chain", "draw", *(f"{name}_dim_{k}" for k in range(array.ndim - 2))]
                variables[name] = (axes, array)
                coordinates.update(zip(axes, map(np.arange, array.shape), strict=True))
            return xarray.Dataset(variables, coordinates, attrs={"inference_library": "stochax"})

        layout = self._samples.space.layout
        leaves = layout.split(self._samples.draws)
        groups = {
            "posterior": dataset({layout.names[k]: leaves[k] for k in self._samples.order}),
            "sample_stats": dataset({_ARVIZ_NAMES.get(k, k): v for k, v in self.stats.items()}),
        }
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
        return xarray.DataTree.from_dict(groups)

    def __repr__(self) -> str:
        parts = [self._headline(), repr(self._summary), notices_as_text(self.warnings)]
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        headline = f"<p>{html.escape(self._headline())}</p>"
        return headline + self._summary._repr_html_() + notices_as_html(self.warnings)

    def _headline(self) -> str:
        chains, draws = self._samples.draws.shape[:2]
        text = (
            f"{type(self.method).__name__}: {counted(chains, 'chain')} of "
            f"{counted(draws, 'draw')}, after {counted(self.num_warmup, 'warm-up step')}"
        )
        if self.num_gradients:
            text += f"; {counted(self.num_gradients, 'gradient')}"
        if self._moved.any():
            which = listing(np.flatnonzero(self._moved))
            text += f".\nWarm-up moved chain {which} out of a mode of negligible mass"
        return text + "."

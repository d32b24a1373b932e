"""Hand draws to ArviZ, in either of its major versions."""

from typing import Any

import numpy as np

from stochax.mcmc._engine.samples import Samples

_ARVIZ_NAMES = {
    "logdensity": "lp",
    "acceptance": "acceptance_rate",
    "num_gradients": "n_steps",
    "at_limit": "reached_max_treedepth",
}


def to_arviz(samples: Samples) -> Any:
    """Axes are named here, since ArviZ's own converters doubt more chains than draws."""
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with `pip install arviz`.") from error

    def dataset(arrays: dict[str, np.ndarray]) -> Any:
        variables = {}
        coordinates: dict[str, np.ndarray] = {}
        for name, array in arrays.items():
            name += "_" * (name in ("chain", "draw"))
            axes = ["chain", "draw", *(f"{name}_dim_{k}" for k in range(array.ndim - 2))]
            variables[name] = (axes, array)
            coordinates.update(zip(axes, map(np.arange, array.shape), strict=True))
        return xarray.Dataset(variables, coordinates, attrs={"inference_library": "stochax"})

    layout = samples.space.layout
    leaves = layout.split(samples.draws)
    groups = {
        "posterior": dataset({layout.names[leaf]: leaves[leaf] for leaf in samples.order}),
        "sample_stats": dataset({_ARVIZ_NAMES.get(k, k): v for k, v in samples.stats.items()}),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)

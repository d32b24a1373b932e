"""Hand draws to ArviZ, in either of its major versions."""

from typing import Any

import numpy as np

from stochax._core.trees.layout import distinct
from stochax._results.draws import Draws

_ARVIZ_NAMES = {
    "logdensity": "lp",
    "acceptance": "acceptance_rate",
    "num_gradients": "n_steps",
    "at_limit": "reached_max_treedepth",
}


def to_arviz(table: Draws, stats: dict[str, np.ndarray]) -> Any:
    """Axes are named here, since ArviZ's own converters doubt more chains than draws."""
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with `pip install arviz`.") from error

    tree = not arviz.__version__.startswith("0.")

    def dataset(arrays: dict[str, np.ndarray]) -> Any:
        variables = {}
        coordinates: dict[str, np.ndarray] = {}
        # A variable may not be called as an axis is, nor in a tree as a path is.
        taken = {f"{name}_dim_{k}" for name, x in arrays.items() for k in range(x.ndim - 2)}
        names = [name.replace("/", ".") if tree else name for name in arrays]
        for name, array in zip(
            distinct(names, {"chain", "draw", *taken}), arrays.values(), strict=True
        ):
            axes = ["chain", "draw", *(f"{name}_dim_{k}" for k in range(array.ndim - 2))]
            variables[name] = (axes, array)
            coordinates.update(zip(axes, map(np.arange, array.shape), strict=True))
        return xarray.Dataset(variables, coordinates, attrs={"inference_library": "stochax"})

    layout = table.layout
    leaves = layout.split(table.by_chain)
    groups = {
        "posterior": dataset({layout.names[leaf]: leaves[leaf] for leaf in table.order}),
        "sample_stats": dataset({_ARVIZ_NAMES.get(k, k): v for k, v in stats.items()}),
    }
    return xarray.DataTree.from_dict(groups) if tree else arviz.InferenceData(**groups)

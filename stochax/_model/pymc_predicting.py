"""Simulate a PyMC model forward, with some of its variables at a fit's values."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.model.fgraph import clone_model
from pytensor.graph import FunctionGraph
from pytensor.tensor import set_subtensor

from stochax._core.trees.labels import Labels
from stochax._model.predicting import Request, Simulator


def simulator(plain: Any, request: Request) -> Simulator:
    """``plain`` is the model without its transforms."""
    model = clone_model(plain)
    request.check([x.name for x in model.data_vars])
    for axis, labels in request.coords.items():
        model.set_dim(axis, len(labels), list(labels))
    pm.set_data(request.data, model=model, coords={k: [*x] for k, x in request.coords.items()})
    shapes = {name: tuple(map(int, x)) for name, x in model.eval_rv_shapes().items()}
    kept = {rv.name for rv in model.free_RVs if request.is_kept(rv.name, shapes[rv.name])}
    shown = [*model.observed_RVs, *(rv for rv in model.free_RVs if rv.name not in kept)]
    shown += model.deterministics * bool(request.data or not request.given)
    names, graph, inputs = [x.name for x in shown], FunctionGraph(outputs=shown, clone=False), {}
    for rv in reversed(model.free_RVs):
        if rv.name in request.given and rv in graph.variables:
            new = inputs[rv.name] = rv.type.clone(shape=request.given[rv.name])()
            if rv.name not in kept:
                drawn = rv.owner.clone().outputs[rv.index]
                new = set_subtensor(drawn[tuple(map(slice, request.given[rv.name]))], new)
            graph.replace(rv, new, import_missing=True)

    def every(seed: int, rows: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        settings = {"random_seed": seed, "mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        function = pm.pytensorf.compile([*inputs.values()], graph.outputs, **settings)
        columns = [rows[name].astype(x.dtype) for name, x in inputs.items()]
        count = len(next(iter(rows.values())))
        found = [function(*(x[k] for x in columns)) for k in range(count)]
        return dict(zip(names, map(np.stack, zip(*found, strict=True)), strict=True))

    dims = {name: tuple(model.named_vars_to_dims.get(name, ())) for name in names}
    return Simulator(Labels(dims), every=every)

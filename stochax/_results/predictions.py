"""Predictive draws from a model of another library."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stochax._core.inputs.keys import seed_from
from stochax._core.inputs.labels import as_coordinate, read_labels
from stochax._core.trees.labels import Labels, as_texts
from stochax._model.model import Subject
from stochax._model.numpyro import as_given
from stochax._model.predicting import Request
from stochax._results.draws import Draws
from stochax._results.mapping import map_draws


def predictions(
    table: Draws, subject: Subject, data: Any, coords: Any, key: Any, prior: bool
) -> Draws:
    if subject.simulator is None:
        raise ValueError(
            "predict needs a model from sx.from_numpyro or sx.from_pymc. For a JAX function, write "
            "one that simulates the data, and pass it to fit.derive with a key."
        )
    if table.abridged and not prior:
        raise ValueError("predict needs every parameter, and `keep` has left some out.")
    for name, given in [("data", data), ("coords", coords)]:
        if not isinstance(given, Mapping | None):
            raise TypeError(
                f'{name} must be a dict by name, such as {{"x": new}}; got {given!r:.60}.'
            )
    seed, known = int(seed_from(key).generate_state(1)[0] >> 1), table.layout.labels
    coords = {axis: as_coordinate(axis, values) for axis, values in (coords or {}).items()}
    data = {name: as_given(x) for name, x in (data or {}).items()}

    # New rows get their own effects, if the fitted rows each had one.
    rows = {
        axis for name in subject.observed for axis in known.dims.get(name, ())[:1] if axis and data
    }
    shapes = {
        k: x for k, x in table.layout.shapes_by_name.items() if k not in subject.determined_shapes
    }
    given = {
        k: x for k, x in shapes.items() if not prior and rows.isdisjoint(known.dims.get(k, ()))
    }
    for axis in {axis for name in given for axis in known.dims.get(name, ())} & coords.keys():
        if as_texts(coords[axis])[: len(old := known.texts.get(axis, []))] != old:
            raise ValueError(f"coords[{axis!r}] must begin with the fit's labels, in their order.")

    simulator = subject.simulator(Request(data, coords, given))
    if simulator.one:
        values = map_draws(table, simulator.one, (), key, audited=False)
    else:
        axes = table.draws.shape[:-1]
        flat = {
            k: x.reshape(np.prod(axes), *x.shape[len(axes) :]) for k, x in table.points().items()
        }
        values = {k: x.reshape(*axes, *x.shape[1:]) for k, x in simulator.every(seed, flat).items()}
    found = Draws.of(values, table.draws.ndim - 1)
    shapes, dims = found.layout.shapes_by_name, known.dims | simulator.labels.dims
    lengths = {a: n for k, x in shapes.items() for a, n in zip(dims.get(k, ()), x, strict=False)}
    kept = {a: x for a, x in known.coords.items() if a not in rows and len(x) == lengths.get(a)}
    labels = Labels({name: dims[name] for name in shapes if name in dims}, kept | coords)
    return found.labelled(read_labels(None, None, shapes, labels))

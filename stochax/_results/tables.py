"""A table of draws without chains, as the single record of a file."""

import json
from collections.abc import Sequence
from typing import Any

import jax

from stochax._core.reporting.notices import Notice
from stochax._core.trees.labels import Labels
from stochax._results import archive, structure
from stochax._results.draws import Draws

_LEAVES = ("angles", "derived", "discrete")


def as_record(table: Draws, notices: Sequence[Notice], facts: dict[str, Any]) -> archive.Record:
    meta = facts | {
        "tree": structure.describe(table.layout.placeholder()),
        "labels": table.layout.labels.described(),
        "warnings": [{"code": x.code, "message": x.message} for x in notices],
        **{name: getattr(table, name) for name in ("order", *_LEAVES)},
    }
    leaves = {f"particles/{k}": x for k, x in enumerate(jax.tree.leaves(table.points()))}
    return {"meta": archive.as_json(meta), "varying": table.varying, **leaves}


def from_record(record: archive.Record) -> tuple[Draws, tuple[Notice, ...], dict[str, Any]]:
    """The inverse of `as_record`."""
    meta = json.loads(record["meta"].tobytes())
    draws = jax.tree.map(lambda k: record[f"particles/{k}"], structure.rebuild(meta["tree"]))
    table = Draws.of(draws).labelled(Labels.from_description(**meta["labels"]))
    table.order, table.varying = meta["order"], record["varying"]
    table.angles, table.derived, table.discrete = (tuple(meta.get(name, ())) for name in _LEAVES)
    whole = sorted(table.order) == [*range(len(table.layout.names))]
    if not whole or table.varying.shape != table.draws.shape[1:]:
        raise ValueError("its particles do not match their description")
    return table, tuple(Notice(**each) for each in meta["warnings"]), meta

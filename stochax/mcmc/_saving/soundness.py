"""Check that the parts of a file fit together, which its checksum cannot show.

Each check raises a ``ValueError`` that says what is wrong, for `archive.refusing` to report. No
size that a file states is used before it has been compared with an array that is really there.
"""

import math
import zlib
from typing import Any

import numpy as np

from stochax._results.archive import Record
from stochax.mcmc._engine.samples import Samples

_NONE = type(None)
_SCHEDULE = dict.fromkeys(["stride", "steps", "searches", "fits", "polishes"], int) | {
    "total": (int, _NONE),
    "restarts?": int,
    "informed?": bool,
}
_WARMUP = {
    "schedule": _SCHEDULE,
    "strain?": (float, int, _NONE),
    **dict.fromkeys(["looked_at?", "plainly?", "rough?"], (float, int)),
    **dict.fromkeys(["movable", "settled", "converged", "done"], bool),
    **dict.fromkeys(["learns?", "spaces?", "refine?", "slow?", "modes_left?"], bool),
    **dict.fromkeys(["looks?", "spacing?", "modes?"], int),
}
_PROGRESS = {"steps": int, "num_gradients": int, "warmup": _WARMUP, "coordinates": [str]}
_PROGRESS["num_evaluations?"] = int
_IDENTITY = {"settings": dict, "trace": str, "jax": str, "reading?": int}
_IDENTITY_1 = {"settings": dict, "behaviour": [float]}
_META = {
    "layout": {
        "tree": (dict, int),
        "leaves": [{"name": str, "shape": [int], "dtype": str}],
        "dtype": str,
        "order": [int],
        "angles?": [int],
        "chains": int,
        "superchains": int,
        "keep?": {"derived": [int], "abridged": bool, "size": int},
    },
    "identity": dict,
    "progress": dict,
    "labels?": {"dims": dict, "coords": dict},
    "determined?": [str],
    "report": {
        **dict.fromkeys(["draws", "num_warmup", "num_gradients"], int),
        **dict.fromkeys(["method", "execution"], str),
        **dict.fromkeys(["num_evaluations?", "modes?"], int),
        "requested": (int, dict),
        "partial": bool,
        "remarks": [str],
        "warnings": [{"code": str, "message": str}],
    },
}
_SINCE_5 = {
    "layout": {"angles": [int]},
    "labels": {"schemas": dict},
    "determined": list,
    "contents": {"draws": int, "stats": dict, "arrays": dict, "labels": dict},
}
_STATS = {"logdensity", "acceptance", "diverging", "energy", "num_gradients", "at_limit"}
_WIDEST_LABEL = 2**14


def contents_of(samples: Samples, arrays: Record) -> dict[str, Any]:
    """A list of what all the records of a file add up to, so that a reader misses none."""
    return {
        "draws": samples.filled,
        "stats": {name: x.dtype.name for name, x in samples.stats.items() if samples.filled},
        "labels": {axis: len(values) for axis, values in samples.layout.labels.coords.items()},
        "arrays": {name: _mark(array) for name, array in arrays.items()},
    }


def check_facts(version: int, meta: dict[str, Any], arrays: Record) -> None:
    """Check the JSON of a file, and the arrays that come with it."""
    _check_form("meta", meta, _META)
    if version >= 5:
        _check_form("meta", meta, _SINCE_5)
    if meta["progress"]:
        _check_form("progress", meta["progress"], _PROGRESS)
    if identity := meta["identity"]:
        _check_form("identity", identity, _IDENTITY_1 if identity.get("format") == 1 else _IDENTITY)
    _require(bool(identity or not meta["progress"]), "it does not say which run it holds")
    _check_layout(meta["layout"], arrays["varying"])
    chains = identity["settings"]["chains"] if identity else meta["layout"]["chains"]
    _require(chains == meta["layout"]["chains"], "it has two counts of its chains")
    for name, axes in meta.get("labels", {}).get("dims", {}).items():
        _check_form(f"dims/{name}", axes, [(str, _NONE)])
    for axis, labels in meta.get("labels", {}).get("coords", {}).items():
        _check_form(f"coords/{axis}", labels, {"dtype": str, "values": [str]})
        widest = max([_WIDEST_LABEL, *(4 * len(text) for text in labels["values"])])
        _require(np.dtype(labels["dtype"]).itemsize <= widest, f"coords/{axis} is too wide")
    for place, schema in meta.get("labels", {}).get("schemas", {}).items():
        _check_form(f"schemas/{place}", schema, dict)
        categories = [each for each in schema.values() if each is not None]
        _check_form(f"schemas/{place}", categories, [[str]])
    for axis, length in meta.get("contents", {}).get("labels", {}).items():
        found = meta["labels"]["coords"][axis]["values"]
        _require(len(found) == length, f"coords/{axis} has {len(found):,} labels of {length}")
    for name, mark in meta.get("contents", {}).get("arrays", {}).items():
        _require(name in arrays and _mark(arrays[name]) == mark, f"{name} is missing or changed")


def count_draws(meta: dict[str, Any], size: int, pieces: list[Record], determined: Record) -> int:
    """The draws of each chain, if the records of draws cover them all and agree with the facts."""
    chains, report, filled = meta["layout"]["chains"], meta["report"], 0
    stats = _stats_of(pieces[0]) if pieces else {}
    for piece in pieces:
        first, draws = piece["first"], piece["draws"]
        follows = first.dtype.kind in "iu" and not first.shape and 0 <= first <= filled
        _require(bool(follows), f"its draws do not go on from number {filled:,}")
        fits = draws.ndim == 3 and draws.shape[::2] == (chains, size)
        _require(fits and draws.dtype == meta["layout"]["dtype"], "its draws are of another point")
        alike = all(piece[f"stats/{name}"].shape == draws.shape[:2] for name in stats)
        whole = _stats_of(piece) == stats and stats.keys() >= _STATS
        _require(whole and alike, "its statistics do not match its draws")
        if "keep" in meta["layout"]:
            _check_whole(piece, chains, meta["layout"]["keep"]["size"])
        filled = max(filled, int(first) + draws.shape[1])
    listed = meta.get("contents", {"draws": max(filled, report["draws"]), "stats": stats})
    _require(filled == listed["draws"], f"it has {filled:,} draws a chain of {listed['draws']:,}")
    _require(stats == listed["stats"], "its statistics are not those that it lists")
    done = report["partial"] or report["requested"] == report["draws"]
    done = done or isinstance(report["requested"], dict)
    _require(done and report["draws"] <= filled, "its report is of other draws")
    for name, values in determined.items():
        fits = values.shape[:2] == (chains, report["draws"]) and values.dtype.kind in "biuf"
        _require(fits, f"its values of {name} are of other draws")
    return filled


def _check_whole(piece: Record, chains: int, size: int) -> None:
    """Check the whole draws in a record of a run with ``keep``."""
    every, whole, first = piece["every"], piece["whole"], int(piece["first"])
    counts = every.dtype.kind in "iu" and not every.shape and every > 0
    _require(bool(counts) and int(every).bit_count() == 1, "its whole draws have no spacing")
    count = len(range(first + -first % int(every), first + piece["draws"].shape[1], every))
    fits = whole.shape == (chains, count, size) and whole.dtype.kind == "f" and size > 0
    _require(fits, "its whole draws do not match its draws")


def _check_layout(layout: dict[str, Any], varying: np.ndarray) -> None:
    leaves, numbers = layout["leaves"], range(len(layout["leaves"]))
    size = sum(math.prod(leaf["shape"]) for leaf in leaves)
    _require(varying.shape == (size,) and varying.dtype == bool, "its point has two sizes")
    real = all(np.dtype(leaf["dtype"]).kind in "biuf" for leaf in leaves)
    _require(real and np.dtype(layout["dtype"]).kind == "f", "its point is not of real numbers")
    special = {*layout.get("angles", ()), *layout.get("keep", {}).get("derived", ())}
    named = sorted(layout["order"]) == [*numbers] and special <= {*numbers}
    _require(named, "it refers to leaves that it does not have")
    enough = layout["chains"] >= max(2 * layout["superchains"], 1)
    _require(enough, "it has too few chains for its superchains")


def _stats_of(piece: Record) -> dict[str, str]:
    numeric = {name: x for name, x in piece.items() if x.dtype.kind in "biuf"}
    return {name[6:]: x.dtype.name for name, x in numeric.items() if name.startswith("stats/")}


def _check_form(where: str, value: Any, form: Any) -> None:
    """Check a JSON value against a form. An integer is a count, so it is never negative.

    A form is a type or a tuple of them, a list of one form, or a dict of forms. A key that ends in
    "?" may be absent.
    """
    kind = type(form) if isinstance(form, dict | list) else form
    kinds = kind if isinstance(kind, tuple) else (kind,)
    counts = type(value) is not int or 0 <= value < 2**63
    _require(type(value) in kinds and counts, f"its {where} is {value!r:.40}")
    if isinstance(form, list):
        for item in value:
            _check_form(where, item, form[0])
    elif isinstance(form, dict):
        for key, inner in form.items():
            name = key.removesuffix("?")
            _require(name in value or name != key, f"its {where} has no {name}")
            if name in value:
                _check_form(f"{where}/{name}", value[name], inner)


def _mark(array: Any) -> int:
    array = np.asarray(array)
    return zlib.crc32(array.tobytes(), zlib.crc32(f"{array.dtype.kind}{array.shape}".encode()))


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)

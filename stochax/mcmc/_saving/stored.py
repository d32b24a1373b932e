"""What a saved run holds, as records of an archive. docs/saved-format.md describes the format."""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stochax._core.trees.arrays import PyTree
from stochax._core.trees.layout import Layout
from stochax._model.space import Space
from stochax._results import archive, structure
from stochax.mcmc._driver.run import Snapshot
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.warmup import Warmup
from stochax.mcmc._judging.report import Report
from stochax.mcmc._warmup.schedule import Schedule

_RECORD_BYTES = 2**25


@dataclasses.dataclass
class Stored:
    """The contents of a file.

    Attributes:
        samples: Every draw so far.
        report: The account of the result, which may cover only the first of them.
        identity: What the run was of, so that no other resumes it.
        progress: The counters of a `Snapshot`.
        arrays: Its arrays, by name.
    """

    samples: Samples
    report: Report
    identity: dict[str, Any]
    progress: dict[str, Any]
    arrays: archive.Record

    @classmethod
    def of(
        cls, samples: Samples, report: Report, identity: dict[str, Any], at: Snapshot
    ) -> "Stored":
        warmup = dataclasses.asdict(at.warmup)
        arrays = {f"warmup/{name}": warmup.pop(name) for name in ("levels", "moved")}
        arrays |= _by_name("kernel", at.kernel) | _by_name("state", at.state)
        progress = {"steps": at.steps, "num_gradients": at.num_gradients, "warmup": warmup}
        return cls(
            dataclasses.replace(samples, filled=at.filled), report, identity, progress, arrays
        )

    def snapshot(self, like: Snapshot) -> Snapshot:
        """The saved moment of a run whose kernel and states have the structure of ``like``'s."""
        fields = self.progress["warmup"] | {
            name: self.arrays[f"warmup/{name}"] for name in ("levels", "moved")
        }
        warmup = Warmup(**fields | {"schedule": Schedule(**fields["schedule"])})
        kernel, state = self._tree("kernel", like.kernel), self._tree("state", like.state)
        counters = self.progress["steps"], self.progress["num_gradients"]
        return Snapshot(kernel, state, *counters, warmup, self.samples.filled)

    def _tree(self, root: str, like: PyTree) -> PyTree:
        # Python numbers are the user's own settings, which never change.
        leaves = [
            leaf if type(leaf) in (int, float) else self.arrays[name].astype(leaf.dtype)
            for name, leaf in _by_name(root, like).items()
        ]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def records(self, since: "Stored | None" = None) -> Iterator[archive.Record]:
        """The records that bring a file which holds ``since``, or nothing, up to date."""
        samples = self.samples
        if since is None:
            meta = {"layout": _describe_layout(samples), "identity": self.identity}
            yield {"meta": _json(meta), "varying": samples.varying}
        chains, _, size = samples.draws.shape
        length = max(1, _RECORD_BYTES // (chains * (size + 6) * 8))
        for first in range(since.samples.filled if since else 0, samples.filled, length):
            span = np.s_[:, first : min(first + length, samples.filled)]
            stats = {f"stats/{name}": values[span] for name, values in samples.stats.items()}
            yield {"first": np.array(first), "draws": samples.draws[span], **stats}
        old = since.arrays if since else {}
        changed = {name: array for name, array in self.arrays.items() if array is not old.get(name)}
        meta = {"report": dataclasses.asdict(self.report), "progress": self.progress}
        yield {"meta": _json(meta), **changed}

    @classmethod
    def read(cls, path: Path) -> "Stored | None":
        """The contents of a file, or ``None`` if no run has been written to it yet."""
        meta: dict[str, Any] = {}
        arrays: archive.Record = {}
        pieces = []
        for record in archive.read(path):
            if "draws" in record:
                pieces.append(record)
            else:
                meta |= json.loads(record.pop("meta").tobytes())
                arrays |= record
        if not meta:
            return None
        samples = _empty_samples(meta["layout"], arrays.pop("varying"))
        samples.reserve(
            max([0, *(int(piece["first"]) + piece["draws"].shape[1] for piece in pieces)])
        )
        while pieces:
            piece = pieces.pop(0)
            first, draws = int(piece.pop("first")), piece.pop("draws")
            samples.put(first, draws, {name.removeprefix("stats/"): v for name, v in piece.items()})
        return cls(
            samples, Report.from_json(meta["report"]), meta["identity"], meta["progress"], arrays
        )


def _describe_layout(samples: Samples) -> dict[str, Any]:
    layout = samples.space.layout
    leaves = zip(layout.names, layout.shapes, layout.dtypes, strict=True)
    return {
        "tree": structure.describe(layout.placeholder()),
        "leaves": [
            {"name": name, "shape": shape, "dtype": str(dtype)} for name, shape, dtype in leaves
        ],
        "dtype": str(layout.dtype),
        "order": samples.order,
        "chains": len(samples.draws),
        "superchains": samples.superchains,
    }


def _empty_samples(described: dict[str, Any], varying: np.ndarray) -> Samples:
    def leaf(index: int) -> np.ndarray:
        fields = described["leaves"][index]
        return np.empty(fields["shape"], fields["dtype"])

    layout = Layout.of(jax.tree.map(leaf, structure.rebuild(described["tree"])))
    layout = dataclasses.replace(layout, dtype=np.dtype(described["dtype"]))
    space = Space((None,) * len(layout.shapes), layout, layout)
    draws = np.empty((described["chains"], 0, layout.size), layout.dtype)
    return Samples(space, described["order"], varying, described["superchains"], draws)


def _by_name(root: str, tree: PyTree) -> archive.Record:
    return {
        f"{root}/{jax.tree_util.keystr(path, simple=True, separator='/')}": leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _json(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value, default=lambda number: number.item()).encode(), np.uint8)

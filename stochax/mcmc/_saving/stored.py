"""What a saved run holds, as records of an archive. docs/saved-format.md describes the format."""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stochax._core.reporting.notices import Notice
from stochax._core.trees.labels import Labels
from stochax._core.trees.layout import Layout
from stochax._core.trees.records import replace
from stochax._model.space import Space
from stochax._results import archive, structure
from stochax.mcmc._engine.black_box import walking
from stochax.mcmc._engine.chains import Chains
from stochax.mcmc._engine.kept import Kept, Reservoir
from stochax.mcmc._engine.replacing import falling_back, instead, replaced
from stochax.mcmc._engine.rounds import Held
from stochax.mcmc._engine.samples import Samples
from stochax.mcmc._engine.snapshot import Snapshot
from stochax.mcmc._judging.report import Report
from stochax.mcmc._saving.format_1 import check_behaviour, migrate, settings_of
from stochax.mcmc._saving.identity import Call, another_run, check_model, check_settings
from stochax.mcmc._saving.schema import (
    arrays_of,
    coordinates_from,
    facts_of,
    fields_from,
    kinds_of,
    method_from,
    restored,
)
from stochax.mcmc._saving.soundness import check_facts, contents_of, count_draws
from stochax.mcmc._starts import Learned
from stochax.mcmc._warmup.adaptive import Phase, Stage
from stochax.mcmc._warmup.schedule import Schedule
from stochax.mcmc._warmup.transition import Adaptation

_RECORD_BYTES = 2**25


@dataclasses.dataclass
class Stored:
    """The contents of a file.

    Attributes:
        samples: Every draw so far.
        report: The account of the result, which may cover only the first of them.
        identity: The model and the settings of the run, so that no other run resumes it. It is
            empty for a data set that was never run.
        progress: The counters of a `Snapshot`, or empty if the chains' states are not stored.
        arrays: The arrays of that snapshot, by name.
        determined: The model's deterministic values at the result's draws, if it has any.
    """

    samples: Samples
    report: Report
    identity: dict[str, Any]
    progress: dict[str, Any]
    arrays: archive.Record
    determined: archive.Record | None = None

    @classmethod
    def of(cls, samples: Samples, report: Report, call: Call, at: Snapshot) -> "Stored":
        arrays = call.arrays | arrays_of("warmup", at.warmup)
        arrays |= arrays_of("coordinates", at.coordinates.parts)
        arrays |= arrays_of("kernel", at.kernel) | arrays_of("state", at.states)
        warmup = facts_of(at.warmup) | {"schedule": facts_of(at.warmup.schedule)}
        warmup["strain"] = None if np.isnan(at.warmup.strain) else at.warmup.strain
        progress = {"steps": at.steps, "num_gradients": at.num_gradients, "warmup": warmup}
        progress |= {"num_evaluations": at.num_evaluations, "coordinates": kinds_of(at.coordinates)}
        samples = dataclasses.replace(samples, filled=at.filled)
        return cls(samples, report, call.identity, progress, arrays)

    def trimmed(self) -> "Stored":
        """Only the result's own draws. If the chains have gone further, their states go too."""
        if self.samples.filled == self.report.draws:
            return self
        samples = dataclasses.replace(self.samples, filled=self.report.draws)
        arrays = {name: x for name, x in self.arrays.items() if name.startswith("model/")}
        return dataclasses.replace(self, samples=samples, progress={}, arrays=arrays)

    def snapshot(self, like: Snapshot, chains: Chains) -> Snapshot:
        """The saved moment of a run whose kernel and states have the structure of ``like``'s."""
        facts = self.progress["warmup"]
        facts = {name: value for name, value in facts.items() if value is not None}
        schedule = Schedule(**fields_from(Schedule, facts["schedule"]))
        warmup = replace(like.warmup, schedule=schedule, **fields_from(Adaptation, facts))
        then = like._replace(warmup=warmup)
        new = walking(chains, then) or falling_back(then, chains.fallback)
        if method := method_from(self.arrays, chains.space):
            new = instead(like, method)
        if new:
            like = replaced(like, new, chains.space)
        kernel = like.kernel._entered(Stage(Phase.SAMPLE, refine=warmup.refine))
        return Snapshot(
            method=like.method,
            kernel=restored("kernel", kernel, self.arrays),
            coordinates=coordinates_from(self.progress["coordinates"], self.arrays),
            held=Held.of(restored("state", like.states, self.arrays)),
            steps=self.progress["steps"],
            num_gradients=self.progress["num_gradients"],
            num_evaluations=self.progress["num_evaluations"],
            warmup=restored("warmup", warmup, self.arrays),
            filled=self.samples.filled,
        )

    def check_settings(self, path: Path, call: Call) -> None:
        if not self.identity:
            raise another_run(path, "that it was never sampled")
        given = settings_of(call) if self.is_old else call.settings
        check_settings(path, self.identity, given, call)

    def check_model(self, path: Path, call: Call, chains: Chains, at: Snapshot) -> None:
        if self.is_old:
            check_behaviour(path, self.identity, call, chains, at)
        else:
            check_model(path, self.identity, self.arrays, call, chains)

    @property
    def is_provisional(self) -> bool:
        """Whether the run began with a default kernel that warm-up may replace."""
        return self.identity.get("settings", {}).get("method") is None

    @property
    def was_constrained(self) -> bool:
        rules = self.identity.get("settings", {}).get("constraints", [[]])[0]
        return self.is_old or any(rule != "None" for rule in rules)

    @property
    def learned(self) -> Learned:
        if not self.progress or "kernel/rounds" in self.arrays:  # a Laplace law is no use there
            return Learned()
        coordinates = coordinates_from(self.progress["coordinates"], self.arrays)
        warmup = self.progress["warmup"]
        return Learned(coordinates, warmup.get("refine", False), warmup.get("spacing", 1))

    @property
    def is_old(self) -> bool:
        """Whether the run was identified in the way of format 1."""
        return self.identity.get("format") == 1

    def records(self, since: "Stored | None" = None) -> Iterator[archive.Record]:
        """The records that bring a file which holds ``since``, or nothing, up to date."""
        samples = self.samples
        if since is None:
            meta: dict[str, Any] = {"layout": _describe_layout(samples), "identity": self.identity}
            yield {"meta": archive.as_json(meta), "varying": samples.varying}
        chains, _, size = samples.draws.shape
        length = max(1, _RECORD_BYTES // (chains * (size + 6) * 8))
        for first in range(since.samples.filled if since else 0, samples.filled, length):
            span = np.s_[:, first : min(first + length, samples.filled)]
            stats = {f"stats/{name}": values[span] for name, values in samples.stats.items()}
            piece = {"first": np.array(first), "draws": samples.draws[span], **stats}
            if isinstance(samples, Kept):
                piece["every"] = np.array(samples.reservoir.every)
                piece["whole"] = samples.reservoir.between(first, span[1].stop)
            yield piece
        old = since.arrays if since else {}
        changed = {name: array for name, array in self.arrays.items() if array is not old.get(name)}
        warnings = list(map(facts_of, self.report.warnings))
        meta = {"report": facts_of(self.report) | {"warnings": warnings}, "progress": self.progress}
        meta["determined"] = list(self.determined or {})
        meta["contents"] = contents_of(samples, self.arrays)
        changed |= {f"determined/{k}": x for k, x in enumerate((self.determined or {}).values())}
        if since is None or since.samples.layout.labels is not samples.layout.labels:
            meta["labels"] = samples.layout.labels.described()
        yield {"meta": archive.as_json(meta), **changed}

    @classmethod
    def read(cls, path: Path) -> "Stored | None":
        """The contents of a file, or ``None`` if no run has been written to it yet."""
        return cls.from_records(archive.read(path), path)

    @classmethod
    def from_records(
        cls, records: list[tuple[int, archive.Record]], source: Path | str
    ) -> "Stored | None":
        """The inverse of `records`, which it empties. Each comes with the version of its format."""
        if archive.holds_particles(records):
            raise ValueError(
                f"{source} holds a result of tempered_smc or approximate. Choose another path."
            )
        if not records:
            return None
        version, pieces = records[0][0], [record for _, record in records if "draws" in record]
        with archive.refusing(source):
            meta, arrays = _merged([record for _, record in records])
            if version == 1:
                migrate(meta, arrays)
            check_facts(version, meta, arrays)
            labels = Labels.from_description(**meta["labels"]) if "labels" in meta else Labels()
            samples = _empty_samples(meta["layout"], arrays.pop("varying"), labels)
            names = enumerate(meta.get("determined", ()))
            determined = {name: arrays.pop(f"determined/{k}") for k, name in names}
            filled = count_draws(meta, samples.layout.size, pieces, determined)
            if meta["progress"]:
                coordinates_from(meta["progress"]["coordinates"], arrays)
        samples.reserve(filled)
        for piece in pieces:
            stats = {name[6:]: x for name, x in piece.items() if name.startswith("stats/")}
            samples.put(int(piece["first"]), piece["draws"], stats)
            if isinstance(samples, Kept):
                whole = piece["whole"], int(piece["every"])
                samples.reservoir = samples.reservoir.added(
                    int(piece["first"]), samples.filled, *whole
                )
            piece.clear()
        samples.filled = filled
        _count_evaluations(meta)
        warnings = [Notice(**fields_from(Notice, each)) for each in meta["report"]["warnings"]]
        report = Report(**fields_from(Report, meta["report"]), warnings=warnings)
        return cls(samples, report, meta["identity"], meta["progress"], arrays, determined)


def _merged(records: list[archive.Record]) -> tuple[dict[str, Any], archive.Record]:
    """The facts and the arrays of all records but those of draws. The last of each name counts."""
    last = json.loads(records[-1]["meta"].tobytes()) if "meta" in records[-1] else {}
    if "report" not in last or "progress" not in last:
        raise ValueError("its last save is incomplete")
    meta: dict[str, Any] = {}
    arrays: archive.Record = {}
    for record in records:
        if "draws" not in record:
            meta |= json.loads(record.pop("meta").tobytes())
            arrays |= record
    return meta, arrays


def _count_evaluations(meta: dict[str, Any]) -> None:
    """Give a file that has no such count the least that it can be: its gradients, or its steps."""
    report, progress = meta["report"], meta["progress"]
    steps = progress.get("steps", report["num_warmup"] + report["draws"])
    for facts in filter(None, (report, progress)):
        least = max(facts["num_gradients"], steps * meta["layout"]["chains"])
        facts["num_evaluations"] = facts.get("num_evaluations", least)


def _describe_layout(samples: Samples) -> dict[str, Any]:
    layout, more = samples.layout, {}
    if isinstance(samples, Kept):
        facts = {"derived": samples.derived, "abridged": samples.abridged}
        more["keep"] = facts | {"size": samples.reservoir.size}
    leaves = zip(layout.names, layout.shapes, layout.dtypes, strict=True)
    return {
        "tree": structure.describe(layout.placeholder()),
        "leaves": [
            {"name": name, "shape": shape, "dtype": str(dtype)} for name, shape, dtype in leaves
        ],
        "dtype": str(layout.dtype),
        "order": samples.order,
        "angles": samples.angles,
        "chains": len(samples.draws),
        "superchains": samples.superchains,
        **more,
    }


def _empty_samples(described: dict[str, Any], varying: np.ndarray, labels: Labels) -> Samples:
    tree, leaves = structure.rebuild(described["tree"]), described["leaves"]
    if jax.tree.leaves(tree) != [*range(len(leaves))]:
        raise ValueError("its structure has other leaves than its point")
    blanks = [np.empty(leaf["shape"], leaf["dtype"]) for leaf in leaves]
    layout = Layout.of(jax.tree.map(blanks.__getitem__, tree))
    layout = dataclasses.replace(layout, dtype=np.dtype(described["dtype"]), labels=labels)
    space = Space.unconstrained(layout)
    draws = np.empty((described["chains"], 0, layout.size), layout.dtype)
    order, angles = described["order"], tuple(described.get("angles", ()))
    parts = layout, order, varying, draws, space
    facts: Any = {"angles": angles, "superchains": described["superchains"]}
    if not (keep := described.get("keep")):
        return Samples(*parts, **facts)
    facts |= {"derived": tuple(keep["derived"]), "abridged": keep["abridged"]}
    return Kept(*parts, reservoir=Reservoir(keep["size"]), **facts)

"""Read the arguments that `sample` and `approximate` share: a log-density, a start and labels."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stochax._core.auditing.audit import audit, check_coords
from stochax._core.auditing.binding import Bound
from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.frames import schemas_of
from stochax._core.inputs.labels import read_labels
from stochax._core.inputs.values import check_depth
from stochax._core.reporting.notices import issue_early
from stochax._core.trees.arrays import PyTree
from stochax._core.trees.labels import Labels
from stochax._model.model import Imported, Subject
from stochax._model.space import Space, has_discrete
from stochax._model.target import checked_logdensity
from stochax.mcmc._keep import Keep
from stochax.mcmc._kernel import Kernel
from stochax.mcmc._kernels.nuts import NUTS
from stochax.mcmc._starts import PerChain, read_starts


class Problem(NamedTuple):
    """A checked log-density, the space of its parameters, and where to start.

    Attributes:
        logdensity: The user's function, traced.
        subject: What else is known of the model, such as its likelihood and its data.
        space: The parameters' constraints and labels.
        init: The start, as the user gave it.
        starts: The unconstrained position of each point in ``init``, as rows.
        keep: What is stored of each draw, unless that is all of it.
    """

    logdensity: Frozen
    subject: Subject
    space: Space
    init: PyTree
    starts: np.ndarray
    keep: Keep | None = None

    @classmethod
    def of(
        cls,
        logdensity: Callable[..., Any] | None,
        init: PyTree,
        args: tuple[Any, ...],
        constraints: PyTree,
        dims: Any,
        coords: Any,
        method: Kernel | None = None,
        labels: Labels | None = None,
        keep: Any = None,
        varies: tuple[bool, ...] | None = None,
    ) -> "Problem":
        """``method`` decides which integers stay discrete. ``labels`` replace the model's own.

        ``varies`` flags the leaves of ``args`` that differ between data sets.
        """
        logdensity = checked_logdensity(logdensity, args)
        check_depth("init", init)
        if has_discrete(constraints):
            from stochax.mcmc._discrete import read_discrete  # which most runs never need

            given = logdensity, init, constraints, args, method, varies
            logdensity, subject, space, starts = read_discrete(*given)
        else:
            space, starts = read_starts(init, constraints, method or NUTS(), args)
            subject = Subject.of(logdensity, space.layout.zeros(), args)
        kept = Keep.of(keep, space.layout, subject)
        shapes = subject.shapes() | (kept.layout.shapes_by_name if kept else {})
        shapes |= space.layout.shapes_by_name | subject.restored_shapes
        labels = read_labels(dims, coords, shapes, labels or subject.labels)
        space = space.labelled(dataclasses.replace(labels, schemas=schemas_of("args", args)))
        frozen = Frozen(logdensity, point := space.layout.zeros(), *args, scalar=True)
        check_coords(frozen, point, args, labels)
        kept = kept and kept.labelled(space.layout.labels, subject.restored_shapes)
        return cls(frozen, subject, space, init, starts, kept)

    def as_declared(self, method: Kernel) -> "Problem":
        """The problem with the start and the constraints that an imported model's library gives.

        Raises ``ValueError`` if that start is outside those constraints.
        """
        if not isinstance(model := self.logdensity.source, Imported):
            return self
        (usual, constraints), init = model._declared, self.init
        if isinstance(init, dict):
            init = {name: usual[name] if x is model.init[name] else x for name, x in init.items()}
        space, starts = read_starts(init, constraints, method, ())
        space = space.labelled(self.space.layout.labels)
        return self._replace(space=space, init=init, starts=starts)

    def audited(self, args: tuple[Any, ...]) -> Bound:
        """The log-density bound to one data set, with the warnings from checking it on those."""
        point, reduction = self.space.layout.zeros(), self.subject.reduction
        written = Frozen(reduction.as_written, point, *args) if reduction else self.logdensity
        notices = audit("logdensity", written, point, args)
        codes = {notice.code for notice in notices}
        own = issue_early(copy.copy(x) for x in self.subject.notices if x.code not in codes)
        return Bound("logdensity", self.logdensity, args, (*own, *notices))

    @property
    def exact(self) -> bool:
        """Whether each chain has a start of its own, which is not jittered."""
        return isinstance(self.init, PerChain)

    @property
    def written(self) -> PyTree:
        """The start's pytree. Tables list the parameters in the order in which it has them."""
        return self.init.positions if self.exact else self.init

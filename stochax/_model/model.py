"""Log-densities with structure: a prior with a likelihood, or a model from another library."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stochax._core.compiling.tracing import Frozen
from stochax._core.inputs.calls import as_scalar, check_signature
from stochax._core.inputs.frames import ColumnKey
from stochax._core.inputs.passing import with_frames
from stochax._core.inputs.values import read_tables
from stochax._core.reporting.notices import Notice
from stochax._core.trees.arrays import PyTree, Shape, widest_float
from stochax._core.trees.labels import Labels
from stochax._core.trees.layout import distinct, short_name


@dataclasses.dataclass(frozen=True)
class Model:
    """A log-density given as a prior and a likelihood.

    It can be used wherever a log-density can, and is called as ``model(p, *args)``. Since it keeps
    the log-likelihood of each observation, its fits have ``loo`` and work with `stochax.compare`.

    Args:
        logprior: ``logprior(p)``, a number.
        loglikelihood: ``loglikelihood(p, *args)``, an array with one value for each observation, or
            a dict of such arrays. To compare models, include the normalising constants.

    >>> model = sx.Model(lambda mu: -0.5 * mu**2, lambda mu, y: -0.5 * (y - mu) ** 2)
    >>> float(model(1.0, np.array([1.0, 3.0])))
    -2.5
    """

    logprior: Callable[..., Any]
    loglikelihood: Callable[..., Any]

    def __post_init__(self) -> None:
        check_signature("logprior", self.logprior, "p", advice=" It gets no data.")
        if not callable(self.loglikelihood):
            check_signature("loglikelihood", self.loglikelihood, "p", "*args")

    def __call__(self, p: PyTree, *args: Any) -> jax.Array:
        check_signature("loglikelihood", self.loglikelihood, "p", args=args)
        terms = jax.tree.leaves(with_frames(self.loglikelihood, p, *read_tables("args", args)))
        if not any(np.ndim(term) for term in terms):
            raise ValueError(
                "loglikelihood must return an array with one value for each observation. Leave "
                "out the .sum()."
            )
        return as_scalar("logprior", self.logprior(p)) + sum(map(jnp.sum, terms))

    def _parts(self, p: PyTree, *args: Any) -> "Parts":
        return Parts(self.loglikelihood(p, *args), self.logprior(p), {}, {})


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Imported:
    """A model of another library, with its data. Points are dicts of constrained values.

    Attributes:
        init: A point inside the constraints.
        constraints: As `sample` takes them.
    """

    _logdensity: Callable[..., Any]
    init: dict[str, np.ndarray]
    constraints: dict[str, Any]
    _subject: "Subject"
    _declared: tuple[dict[str, np.ndarray], dict[str, Any]]
    """The start and the constraints by the library's own account, which may exceed the support."""

    def __call__(self, p: dict[str, Any]) -> jax.Array:
        return self._logdensity(p)

    def __repr__(self) -> str:
        return f"A model of {', '.join(self.init)}. Pass it to sx.sample."


def start_of(
    logdensity: Any, init: PyTree, constraints: PyTree, args: Any
) -> tuple[PyTree, PyTree]:
    """The start and the constraints, which an `Imported` model brings with it."""
    if not isinstance(logdensity, Imported):
        if init is None:
            raise ValueError(
                "init holds no numbers. Give a point where the density is positive, or convert a "
                "model of another library with sx.from_numpyro or sx.from_pymc."
            )
        return init, constraints
    if constraints is not None and constraints is not logdensity.constraints:
        raise ValueError("This model has its own constraints. Leave `constraints` out.")
    if not (isinstance(args, tuple) and not args):
        raise ValueError(
            "This model holds its data. Pass the data to the NumPyro or PyMC model, and leave "
            "`args` out."
        )
    if isinstance(init, dict | None):
        if unknown := set(init or {}) - set(logdensity.init):
            raise ValueError(
                f"init names {sorted(unknown)}, but the model has {[*logdensity.init]}."
            )
        init = logdensity.init | (init or {})
    return init, logdensity.constraints


class Parts(NamedTuple):
    """A model's terms and derived values at a point. An imported model has a dict of each.

    Attributes:
        loglikelihood: A term for each observation. It is zero where nothing was observed.
        logprior: The terms of the parameters.
        potentials: The terms of no variable: NumPyro's ``factor`` and PyMC's ``Potential``.
        deterministic: The values that results show beside the parameters.
    """

    loglikelihood: PyTree
    logprior: PyTree
    potentials: dict[str, Any]
    deterministic: dict[str, Any]


class Subject(NamedTuple):
    """What a result knows of its model, besides the density.

    Attributes:
        parts: ``(p, *args)`` to `Parts`, if the model is more than one function.
        names: The name of each of the ``args``.
        coords: The labels as the model's own library holds them, where ours differ.
        observed: The observations that an imported model holds, by name. Its other data are in
            ``constant``.
        draw_prior: ``(seed, count)`` to points along a leading axis. As in the model's library,
            each variable comes from its distribution, whatever potentials or transforms it has.
        drawn_prior: A point to the terms of those draws' log-density, if the ``logprior`` of
            `Parts` may be masked or scaled.
        simulator: A `Request` to a `Simulator`, for an imported model.
        notices: The warnings from importing the model.
        caveats: The warnings for whatever scores its likelihood.
        reduction: How any discrete parameters are taken out of a point, and put back.
        x64: JAX's precision at the time of the fit.
    """

    parts: Callable[..., Parts] | None = None
    args: tuple[Any, ...] = ()
    names: tuple[str, ...] = ()
    has_likelihood: bool = False
    determined_shapes: dict[str, Shape] = {}  # noqa: RUF012
    labels: Labels = Labels()
    coords: dict[str, Any] = {}  # noqa: RUF012
    observed: dict[str, np.ndarray] = {}  # noqa: RUF012
    constant: dict[str, np.ndarray] = {}  # noqa: RUF012
    draw_prior: Callable[[int, int], dict[str, np.ndarray]] | None = None
    drawn_prior: Callable[[PyTree], dict[str, Any]] | None = None
    simulator: Any = None
    notices: tuple[Notice, ...] = ()
    caveats: tuple[Notice, ...] = ()
    x64: bool = False
    reduction: Any = None

    @classmethod
    def of(cls, logdensity: Any, like: PyTree, args: tuple[Any, ...]) -> "Subject":
        """The model as it is now, whatever later becomes of the values that it captures."""
        if isinstance(logdensity, Imported):
            subject = logdensity._subject
        elif isinstance(logdensity, Model):
            names = argument_names(logdensity.loglikelihood, len(args), 1)
            subject = cls(logdensity._parts, args, names, has_likelihood=True)
        else:
            return cls(None, args, argument_names(logdensity, len(args), 1))
        assert subject.parts is not None
        return subject._replace(
            parts=Frozen(subject.parts, like, *args),
            observed={name: np.array(x) for name, x in subject.observed.items()},
            constant={name: np.array(x) for name, x in subject.constant.items()},
            x64=widest_float() == np.float64,
        )

    def at(self, p: PyTree, *args: PyTree) -> Parts:
        """The parts at a draw, which may hold the deterministic values too."""
        assert self.parts is not None
        return self.parts(self._alone(p), *args)

    def scorer(self) -> Callable[..., PyTree] | str:
        """``(draw, *args)`` to the likelihood of each row, or else why there is no such thing."""
        if not self.has_likelihood:
            return (
                "loo needs the likelihood of each observation. Sample sx.Model(logprior, "
                "loglikelihood), or a NumPyro or PyMC model with observed data."
            )
        if not self.reduction:
            return lambda p, *args: self.at(p, *args).loglikelihood
        own = self.reduction.scorer(self.parts, self.args)
        return own if isinstance(own, str) else lambda p, *args: own(self._alone(p), *args)

    def _alone(self, p: PyTree) -> PyTree:
        if not self.determined_shapes:
            return p
        return {name: x for name, x in p.items() if name not in self.determined_shapes}

    @property
    def restored_shapes(self) -> dict[str, Shape]:
        return self.reduction.shapes if self.reduction else {}

    @property
    def determines(self) -> bool:
        """Whether a draw gets any values besides the chain's."""
        return bool(self.determined_shapes or self.restored_shapes)

    @property
    def needed(self) -> tuple[Any, ...]:
        """The data that `deterministic` takes."""
        return self.args if self.restored_shapes else ()

    def deterministic(self, p: PyTree, *needed: PyTree) -> dict[str, Any]:
        """By name: any discrete parameters, then the model's deterministic values in its order."""
        found = {}
        if self.restored_shapes:
            p = self.reduction.restored(p, *needed)
            leaves = zip(self.reduction.layout.names, jax.tree.leaves(p), strict=True)
            found = {name: leaf for name, leaf in leaves if name in self.restored_shapes}
        values = self.at(p).deterministic if self.determined_shapes else {}
        return found | {name: values[name] for name in self.determined_shapes}

    @property
    def determined_size(self) -> int:
        return sum(map(math.prod, (self.determined_shapes | self.restored_shapes).values()))

    def data(self) -> dict[str, Any]:
        """The data arrays by name. A column of a frame or an entry of a dict keeps its own name."""
        names, arrays = [], []
        for name, given in zip(self.names, self.args, strict=True):
            for path, leaf in jax.tree.leaves_with_path(given):
                path = path[:-1] if path and getattr(path[-1], "alone", False) else path
                if path and isinstance(path[-1], ColumnKey):
                    own = None if path[-1].name is None else str(path[-1].name)
                else:
                    own = short_name(path).replace("x", name, not path or hasattr(path[0], "idx"))
                if own is not None:
                    names.append(own)
                    arrays.append(leaf)
        return dict(zip(distinct(names), arrays, strict=True)) | self.observed

    def shapes(self) -> dict[str, Shape]:
        """The shapes of the data and the deterministic values, which ``dims`` may also name."""
        return {name: np.shape(x) for name, x in self.data().items()} | self.determined_shapes


def argument_names(function: Any, count: int, skipped: int) -> tuple[str, ...]:
    """The names of ``count`` positional parameters of a function, after the first ``skipped``."""
    try:
        given = list(inspect.signature(function).parameters.values())[skipped:]
    except (TypeError, ValueError):
        given = []
    names = [each.name for each in given if each.kind <= each.POSITIONAL_OR_KEYWORD]
    return (*names, *(f"args_{k}" for k in range(len(names), count)))[:count]

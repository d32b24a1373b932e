"""Read what `tempered_smc` is given as a prior and a likelihood."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from stochax._core.auditing.binding import Bound, bind
from stochax._core.inputs.frames import schemas_of
from stochax._core.inputs.keys import draw_key_words, from_words
from stochax._core.running.machine import check_memory
from stochax._core.trees.arrays import PyTree, take
from stochax._core.trees.records import replace
from stochax._model.model import Imported, Subject, start_of
from stochax._model.space import Space
from stochax._results.draws import Draws
from stochax._results.mapping import determined
from stochax.constraints._custom import Held
from stochax.distributions._law import Law
from stochax.integration._particles import Model


class Tempering(NamedTuple):
    """The model at every temperature, and what else is known of it.

    Attributes:
        draw: Gives so many points of the prior, along a leading axis.
        written: A pytree with the parameters in the user's order.
    """

    model: Model
    draw: Callable[[np.random.Generator, int], PyTree]
    subject: Subject
    written: PyTree

    def positions(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws of the prior."""
        space = self.model.space
        positions = space.inverse(jax.tree.leaves(self.draw(rng, count)))
        if (outside := ~np.isfinite(positions).all(1)).any():
            raise ValueError(
                f"{outside.sum():,} draws of prior are not finite, or lie outside constraints. "
                "Give constraints that match the prior's support, or truncate the prior."
            )
        return space.completed(positions, rng)

    def table(self, positions: np.ndarray) -> Draws:
        """The points at these positions, with any deterministic values."""
        space = self.model.space
        layout, flat = space.layout, space.layout.join(space.forward(positions)[0])
        order = layout.order_in(self.written)
        table = Draws(layout, order, space.varying(), np.array(flat), angles=space.angles())
        return table.beside(determined(table, self.subject))


def read_model(
    loglikelihood: Any, prior: Any, args: Any, constraints: PyTree, count: int, seed: Any
) -> Tempering:
    """``count`` is the number of draws that will be asked for at a time."""
    if isinstance(loglikelihood, Imported):
        return _imported(loglikelihood, prior, args, constraints, count)
    if prior is None:
        raise TypeError(
            "prior is missing. Give a distribution, such as sx.distributions.Normal(0, 1), or "
            "convert a whole model with sx.from_numpyro or sx.from_pymc."
        )
    law = Law.of("prior", prior)
    likelihood = bind("loglikelihood", loglikelihood, law.example(), args)

    def draw(rng: np.random.Generator, count: int) -> PyTree:
        return jax.device_get(_draw(law, draw_key_words(rng, 1)[0], count))

    _check_memory(count, law.layout().size)
    point = take(draw(np.random.default_rng(seed), count), 0)
    subject = Subject.of(loglikelihood, point, likelihood.args)
    space = _labelled(Space.of("prior", point, constraints), subject, likelihood)
    written = {name: point[name] for name in prior} if type(prior) is dict else point
    return Tempering(Model.of(likelihood, law, space), draw, subject, written)


_draw = jax.jit(lambda law, words, count: law.sample(from_words(words), (count,)), static_argnums=2)


def _check_memory(count: int, size: int) -> None:
    check_memory(100 * count * size, f"{count:,} particles", "Use fewer.")


def _labelled(space: Space, subject: Subject, likelihood: Bound) -> Space:
    schemas = schemas_of("args", likelihood.args)
    return space.labelled(dataclasses.replace(subject.labels, schemas=schemas))


class _Density:
    def __init__(self, log_prob: Callable[[PyTree], jax.Array]) -> None:
        self.log_prob = log_prob


def _imported(whole: Imported, prior: Any, args: Any, constraints: PyTree, count: int) -> Tempering:
    """The likelihood is all of the density that the prior's draws do not account for."""
    if prior is not None:
        raise ValueError("This model has its own prior. Leave `prior` out.")
    init, constraints = start_of(whole, None, constraints, args)
    space = Space.of("the model's start", init, constraints)
    _check_memory(count, space.layout.size)
    subject = Subject.of(whole, point := space.layout.zeros(), ())
    if any(isinstance(rule, Held) for rule in constraints.values()):
        raise ValueError(f"The model has masked entries, which have no prior. {_INSTEAD}")

    def draw(rng: np.random.Generator, count: int) -> PyTree:
        assert subject.draw_prior is not None
        try:
            return subject.draw_prior(int(rng.integers(2**31)), count)
        except NotImplementedError as error:
            raise ValueError(f"{error} So it has no draws to begin from. {_INSTEAD}") from None

    def logprior(p: PyTree) -> jax.Array:
        terms = subject.drawn_prior(p) if subject.drawn_prior else subject.at(p).logprior
        return sum(map(jax.numpy.sum, terms.values()), start=jax.numpy.zeros(()))

    likelihood = bind("loglikelihood", lambda p: whole(p) - logprior(p), point)
    likelihood = replace(likelihood, notices=(*subject.notices, *likelihood.notices))
    law = Law.of("prior", _Density(logprior), ("log_prob",), point)
    return Tempering(
        Model.of(likelihood, law, _labelled(space, subject, likelihood)), draw, subject, init
    )


_INSTEAD = "Give every parameter a proper prior, or use sx.sample."

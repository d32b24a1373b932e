"""How a budget of evaluations is divided: a pilot, and then streams of equal blocks."""

from typing import NamedTuple

from stochax.integration._methods import Method

PILOT_ROUNDS, TRIAL_ROUNDS = 16, 4
_STREAMS, _STREAMS_TO_TOLERANCE = 8, 16
"""A rule to stop favours intervals that are short by chance, unless many streams steady them."""
_MOST_IN_ROUND, _FEW_AXES = 2**14, 6


class Division(NamedTuple):
    """The part that programs are compiled for.

    Attributes:
        block: The points that are evaluated at once.
        round: The points in each round of the pilot.
        rounds: How many rounds it has, if it learns a map.
    """

    streams: int
    block: int
    round: int
    rounds: int

    def pilot(self, method: Method) -> int:
        return self.round * _rounds(method, self.rounds)


def _rounds(method: Method, adapting: int) -> int:
    return adapting * method._adapts + (method.control is not None)


def divide(
    n: int, spent: int, method: Method, batch: int, width: int, open_ended: bool
) -> tuple[Division, int]:
    """The division of what is left of ``n``, and the count of blocks in each stream.

    Args:
        batch: The largest block that memory allows.
        width: The numbers that a pilot keeps for each point.
        open_ended: Whether the run may stop at any power of two, on reaching a tolerance.
    """
    # A little that is spent takes away a net or two, which costs less than halving them all.
    whole, n = (n if spent < n // 8 else n - spent), n - spent
    least = 2048 if method._adapts else 256 if method.control else 16 if method._quasi else 2
    if n < max(least, 4 * method.antithetic):
        least = max(least, 4)
        raise ValueError(f"n must be at least {least} for this method; got {n}. Raise it.")
    most = 1024 if open_ended else max(min(_MOST_IN_ROUND, 2**22 // width), 256)
    # With few axes and no peaks a map is soon learned, and half of its pilot buys another net.
    brief = method._chooses and width <= _FEW_AXES and whole >= 2**16 and spent <= whole // 128
    size = whole // (128 if brief else 64) if method._adapts else n // 16
    rounds = PILOT_ROUNDS - (spent > 0)  # what was spent takes the place of a round
    size = power_below(min(size, most)) if _rounds(method, rounds) else 0
    rest, pair = n - size * _rounds(method, rounds), 1 + (method.antithetic or method._chooses)
    streams = min(_STREAMS_TO_TOLERANCE if open_ended and n > 4096 else _STREAMS, rest // pair)
    batch = max(min(batch, 512) if open_ended else batch, 2)

    if method._quasi:  # a net is balanced only at a power of two
        length = power_below((rest if open_ended else whole) // streams)
        block = min(length, batch)
        streams = streams if open_ended else rest // length
        return Division(streams, block, size, rounds), length // block
    length = rest // streams
    sizes = range(min(length, batch) // pair * pair, min(length, batch) // 2, -pair)
    block = min(sizes, key=lambda block: length % block)
    return Division(streams, block, size, rounds), length // block


def power_below(count: int) -> int:
    return 1 << (count.bit_length() - 1)

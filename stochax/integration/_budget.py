"""Divide a budget of evaluations between a pilot run and several independent streams.

Each stream is evaluated in blocks of equal size. For Sobol points, a stream is one scrambled
sequence.
"""

from typing import NamedTuple

from stochax.integration._methods import Method

PILOT_ROUNDS, TRIAL_ROUNDS = 16, 4
_STREAMS, _STREAMS_TO_TOLERANCE = 8, 16
"""Stopping at a tolerance favours intervals that are short by chance. More streams lessen that."""
_MOST_IN_ROUND, _FEW_AXES = 2**14, 6


class Division(NamedTuple):
    """The sizes that programs are compiled for.

    Attributes:
        block: How many points are evaluated at once.
        round: How many points each round of the pilot run has.
        rounds: How many rounds the pilot spends on a VEGAS map, if the method learns one.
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
    """Divide what is left of ``n``. Also returns the number of blocks in each stream.

    Args:
        batch: The largest block that memory allows.
        width: How many numbers the pilot run keeps for each point.
        open_ended: Whether the run may stop at any power of two, on reaching a tolerance.
    """
    # If little was spent, drop a stream or two. That loses less than halving the length of each.
    whole, n = (n if spent < n // 8 else n - spent), n - spent
    least = 2048 if method._adapts else 256 if method.control else 16 if method._quasi else 2
    if n < max(least, 4 * method.antithetic):
        least = max(least, 4)
        raise ValueError(f"n must be at least {least} for this method; got {n}. Raise it.")
    most = 1024 if open_ended else max(min(_MOST_IN_ROUND, 2**22 // width), 256)
    # With few axes and no peaks, half the pilot run learns the map. The rest buys another stream.
    brief = method._chooses and width <= _FEW_AXES and whole >= 2**16 and spent <= whole // 128
    size = whole // (128 if brief else 64) if method._adapts else n // 16
    rounds = PILOT_ROUNDS - (spent > 0)  # what was spent takes the place of a round
    size = power_below(min(size, most)) if _rounds(method, rounds) else 0
    rest, pair = n - size * _rounds(method, rounds), 1 + (method.antithetic or method._chooses)
    streams = min(_STREAMS_TO_TOLERANCE if open_ended and n > 4096 else _STREAMS, rest // pair)
    batch = max(min(batch, 512) if open_ended else batch, 2)

    if method._quasi:  # Sobol points are balanced only when their number is a power of two
        length = power_below((rest if open_ended else whole) // streams)
        block = min(length, batch)
        streams = streams if open_ended else rest // length
        return Division(streams, block, size, rounds), length // block
    length = rest // streams
    sizes = range(min(length, batch) // pair * pair, min(length, batch) // 2, -pair)
    block = min(sizes, key=lambda block: length % block)
    return Division(streams, block, size, rounds), length // block


def power_below(count: int) -> int:
    """The largest power of two that is at most ``count``."""
    return 1 << (count.bit_length() - 1)

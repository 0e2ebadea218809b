"""Poisson and binomial draws on whole vectors of lanes.

Rejection would repeat until the last lane has accepted. So a small mean is drawn by inversion, and
a large one from the normal expansion of its quantile, as in Giles (2016), whose distribution
function is right to 2e-5.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from lit_mssm.kernels.functions import normal_quantile
from lit_mssm.kernels.graph import Node, call, where

LARGE = 24.0  # a mean from which the expansion serves


def poisson(writer: Any, rate: Node) -> Node:
    rough = writer.cast(rate, is_double=False)
    return _count(writer, rate, 0 * rough, lambda: (-rough, rough, 0 * rough))


def binomial(writer: Any, count: Node, chance: Node) -> Node:
    """Count the rarer outcome, so that its chance is at most a half."""
    count, is_likely = call("floor", count), chance > 0.5
    rarer = call("max", where(is_likely, 1 - chance, chance), 0)
    n, p = (writer.cast(part, is_double=False) for part in (count, rarer))

    def recursion() -> Sequence[Node]:
        odds = p / (1 - p)
        return n * call("log1p", -p), (n + 1) * odds, odds

    found = call("min", _count(writer, count * rarer, p, recursion), count)
    return where(is_likely, count - found, found)


def _count(writer: Any, mean: Node, chance: Node, recursion: Callable[[], Sequence[Node]]) -> Node:
    """`recursion` gives log P(0), and a and b of P(k) = P(k - 1) (a / k - b)."""
    rough, level = writer.cast(mean, is_double=False), writer.uniform()

    def inverted(_: Node) -> Sequence[Node]:
        log_first, a, b = recursion()
        first = call("exp", log_first)

        def onward(k: Node, term: Node, left: Node) -> Sequence[Node]:
            for _ in range(4):  # the test of all lanes costs more than a term does
                k = k + (left > 0)
                term = term * (a / call("max", k, 1) - b)
                left = where(left > 0, left - term, left)
            # Rounding can leave the terms' sum just short of the level.
            return where(left > 0, where(k < rough, 1, term > 2e-7), 0), k, term, left

        left = level - first
        going = where(rough < LARGE, left > 0, 0)
        return 0 * rough, writer.repeat(going, (0 * rough, first, left), onward)[0]

    def expanded(_: Node) -> Sequence[Node]:
        gap = writer.cast(_deviation(normal_quantile(level), rough, chance), mean.is_double)
        return 0 * rough, call("max", call("floor", mean + gap + 0.5), 0)

    small = writer.repeat(where(rough < LARGE, rough > 0, 0), [0 * rough], inverted)[0]
    found = writer.repeat(rough >= LARGE, [writer.cast(small, mean.is_double)], expanded)[0]
    return where(mean >= 0, found, math.nan)


def _deviation(z: Node, mean: Node, p: Node) -> Node:
    """Return the quantile at the normal score `z`, less the mean; p = 0 gives Poisson's.

    It is Cornish and Fisher's expansion to the third order, with Sheppard's correction.
    """
    square, pq, skew = z * z, p * (1 - p), 1 - 2 * p
    spread = call("sqrt", mean * (1 - p))
    second = z * (square * (1 + 2 * pq) + (2 - 14 * pq)) * (-1 / 72)
    third = skew * (2 + pq) * (square * (3 * square + 7) - 16) * (1 / 1620)
    return spread * z + skew * (square - 1) * (1 / 6) + (second + third / spread) / spread


SAMPLERS: dict[str, Callable[..., Node]] = {"poisson": poisson, "binomial": binomial}

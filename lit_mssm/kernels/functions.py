"""Special functions as plain arithmetic, for a target that lacks them.

A processor's library takes one number at a time, and these run on whole vectors. They are good to
about 1e-7 in single precision and 1e-13 in double. Formula numbers are Abramowitz and Stegun's.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from lit_mssm.kernels.graph import Node, call, where

_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730  # B[2], B[4], ...
_ASYMPTOTIC = 8  # from where those series serve


def polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Return it by Horner's rule, on the even and the odd terms apart if there are many."""
    if len(coefficients) > 6:
        return polynomial(x * x, coefficients[::2]) + x * polynomial(x * x, coefficients[1::2])
    total: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = x * total + coefficient
    return total


def _limits(x: Node) -> np.finfo:
    return np.finfo(np.float64 if x.is_double else np.float32)


def _reduced(x: Node, count: Node, unit: float, remainder: float) -> Node:
    """Return x - count (unit + remainder), with a first product that is exact (Cody and Waite)."""
    coarse = round(unit * 2**9) / 2**9
    return x - count * coarse - count * (unit - coarse + remainder)


def _expm1_near_zero(x: Node) -> Node:
    return x * polynomial(x, [1 / math.factorial(k) for k in range(1, 12 if x.is_double else 8)])


def exp(x: Node) -> Node:
    """Return 2^k exp(r), for x = k log 2 + r."""
    reach = _limits(x).maxexp
    x = call("min", call("max", x, (1 - reach) * math.log(2)), reach * math.log(2))
    count = call("round", x * (1 / math.log(2)))
    return (_expm1_near_zero(_reduced(x, count, math.log(2), 0)) + 1) * call("power_of_two", count)


def expm1(x: Node) -> Node:
    return where(abs(x) < 0.34, _expm1_near_zero(x), call("exp", x) - 1)


def log_of_positive(x: Node) -> Node:
    """Return k log 2 + 2 artanh((m - 1) / (m + 1)), for a finite x = 2^k m (4.1.27)."""
    mantissa = call("mantissa", x)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = polynomial(ratio * ratio, [2 / k for k in range(1, 17 if x.is_double else 9, 2)])
    return call("exponent", x) * math.log(2) + ratio * series


def log(x: Node) -> Node:
    found = where(x < math.inf, log_of_positive(x), x)
    return where(x <= 0, where(x < 0, math.nan, -math.inf), found)


def log1p(x: Node) -> Node:
    """Return the logarithm, corrected for the rounding of 1 + x."""
    total = 1 + x
    return call("log", total) + where(abs(x) < 1, (x - (total - 1)) / total, 0)


def power(base: Node, exponent: Node) -> Node:
    size = call("exp", exponent * call("log", abs(base)))
    sign = 1 - 2 * (exponent - 2 * call("floor", exponent * 0.5))
    signed = where(base < 0, where(call("eq", abs(sign), 1), size * sign, math.nan), size)
    return where(call("eq", exponent, 0), 1, signed)


def tanh(x: Node) -> Node:
    growth = call("expm1", 2 * call("min", x, 20))
    return growth / (growth + 2)


def sine_and_cosine(angle: Node) -> tuple[Node, Node]:
    """Return both by their series, for an angle within pi / 4 of zero."""
    square, terms = angle * angle, range(8 if angle.is_double else 5)
    sine = angle * polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in terms])
    return sine, polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in terms])


def _wave(x: Node, quarter_turns: int) -> Node:
    """Return sin(x + `quarter_turns` pi / 2)."""
    wide = x.graph.cast(x, is_double=True)
    count = call("round", wide * (2 / math.pi))
    rest = _reduced(wide, count, math.pi / 2, math.cos(math.pi / 2))
    quarter = count + quarter_turns - 4 * call("floor", (count + quarter_turns) * 0.25)
    rest, quarter = (x.graph.cast(part, x.is_double) for part in (rest, quarter))
    sine, cosine = sine_and_cosine(rest)
    found = where(call("eq", abs(quarter - 2), 1), cosine, sine)
    return where(quarter < 2, found, -found)


def atan(x: Node) -> Node:
    """Return the series (4.4.42) of an angle that has been halved twice."""
    is_steep = abs(x) > 1
    slope = where(is_steep, 1 / x, x)
    for _ in range(2):
        slope = slope / (1 + call("sqrt", 1 + slope * slope))
    terms = [4 * (-1) ** k / (2 * k + 1) for k in range(10 if x.is_double else 5)]
    angle = slope * polynomial(slope * slope, terms)
    return where(is_steep, where(x < 0, -math.pi / 2, math.pi / 2) - angle, angle)


def atan2(y: Node, x: Node) -> Node:
    angle = where(call("eq", y, 0), 0 * abs(x), call("atan", y / abs(x)))
    return where(x < 0, where(y < 0, -math.pi, math.pi) - angle, angle)


@cache
def _scaled_erfc(degree: int) -> list[float]:
    """Return the coefficients of (4 + x) exp(x^2) erfc(x) in t = (x - 4) / (x + 4)."""
    from scipy.special import erfcx

    def scaled(t: Any) -> Any:
        return 8 / (1 - t) * erfcx(4 * (1 + t) / (1 - t))

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, degree)).tolist()


def erfc(x: Node) -> Node:
    """Return the tail by a polynomial in a mapped argument (Shepherd and Laframboise 1981)."""
    inverse = 1 / (abs(x) + 4)
    series = polynomial(1 - 8 * inverse, _scaled_erfc(21 if x.is_double else 10))
    tail = call("exp", -x * x) * inverse * series
    return where(x < 0, 2 - tail, tail)


@cache
def _quantile_ratio(reach: float, degree: int = 13) -> list[float]:
    """Return the coefficients of z / (2 u - 1) in t = 2 sqrt(-log(4 u (1 - u))) / `reach` - 1."""
    from scipy.special import erfinv

    def ratio(t: Any) -> Any:
        centred = np.sqrt(-np.expm1(-((reach * (t + 1) / 2) ** 2)))
        return math.sqrt(2) * erfinv(centred) / centred

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, degree)).tolist()


def normal_quantile(u: Node, reach: float = 4.6) -> Node:
    """Return it to 2e-5, for u from 2^-32, in the variable of Giles' (2011) erfinv."""
    depth = call("sqrt", abs(call("log_of_positive", 4 * u * (1 - u))))
    return (2 * u - 1) * polynomial(depth * (2 / reach) - 1, _quantile_ratio(reach))


def _moved_up(x: Node, term: Callable[[Node], Node]) -> Sequence[Node]:
    """Return x + 8 n, where the asymptotic series serve, and the sum of `term` on the way there."""

    def move(x: Node, total: Node) -> Sequence[Node]:
        return x < 0, x + _ASYMPTOTIC, total + term(x)

    writer: Any = x.graph
    return writer.repeat(where(x > -1e3, x < _ASYMPTOTIC, 0), (x, 0 * x), move)


def lgamma(x: Node) -> Node:
    """Return Stirling's series (6.1.40)."""

    def log_product(x: Node) -> Node:  # of x, x + 1, ..., x + 7
        pair = x * (x + 7)
        return call("log", abs(pair * (pair + 6) * (pair + 10) * (pair + 12)))

    z, correction = _moved_up(x, log_product)
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI[:5], 1)]
    tail = polynomial(1 / z * (1 / z), terms) * (1 / z) + math.log(2 * math.pi) / 2
    return where(z < math.inf, (z - 0.5) * call("log", z) - z + tail - correction, z)


def polygamma(order: int, x: Node) -> Node:
    """Return a derivative of the digamma function, by 6.3.18 or 6.4.11."""

    def raised(x: Node, exponent: int) -> Any:
        return math.prod([x] * exponent)  # type: ignore[list-item]

    def poles(x: Node) -> Any:
        return sum(raised(1 / (x + k), order + 1) for k in range(_ASYMPTOTIC))

    z, correction = _moved_up(x, poles)
    inverse, factorial = 1 / z, math.factorial
    terms = [
        b * factorial(2 * k + order - 1) / factorial(2 * k) for k, b in enumerate(_BERNOULLI, 1)
    ]
    total = inverse * (factorial(order) / 2 + inverse * polynomial(inverse * inverse, terms))
    total = (
        raised(inverse, order) * (total + factorial(order - 1)) if order else total - call("log", z)
    )
    return (total + factorial(order) * correction) * (-1) ** (order + 1)


def _round(x: Node) -> Node:
    """Return the nearest whole number, and of two the even one."""
    below = call("floor", x)
    is_odd = below - 2 * call("floor", below * 0.5)
    return below + where(call("eq", x - below, 0.5), is_odd, x - below > 0.5)


FUNCTIONS: dict[str, Callable[..., Node]] = {
    "detach": lambda x: x,
    # As in torch, these two pass NaN on.
    "max": lambda a, b: where(call("eq", b, b), where(a < b, b, a), b),
    "min": lambda a, b: where(call("eq", b, b), where(b < a, b, a), b),
    "round": _round,
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "log_of_positive": log_of_positive,
    "pow": power,
    "tanh": tanh,
    "sigmoid": lambda x: 1 / (1 + call("exp", -x)),
    "sin": partial(_wave, quarter_turns=0),
    "cos": partial(_wave, quarter_turns=1),
    "atan": atan,
    "atan2": atan2,
    "erf": lambda x: 1 - call("erfc", x),
    "erfc": erfc,
    "lgamma": lgamma,
    "digamma": partial(polygamma, 0),
    "trigamma": partial(polygamma, 1),
    "tetragamma": partial(polygamma, 2),
}

"""torch's operations, written on NumPy arrays of nodes.

Each takes the arguments of the ATen operation of its name, with tensors as such arrays. One that is
missing here, or is given an argument that it does not take, leaves the code to torch.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch

from lit_mssm.kernels.graph import Node, Untraceable, call

Rule = Callable[..., Any]


def _entrywise(rule: Rule) -> Rule:
    return lambda *parts: np.frompyfunc(rule, len(parts), 1)(*parts)


def _primitive(name: str) -> Rule:
    """Return one of the operations that a `Writer` knows."""
    return _entrywise(partial(call, name))


_AS_THEY_ARE = (
    "abs sqrt exp log log1p expm1 sin cos tanh sigmoid atan atan2 erf erfc lgamma floor round fmod"
)
_OWN = {name: _primitive(name) for name in _AS_THEY_ARE.split()}
exp, log, log1p, sqrt, floor, size = map(
    _primitive, ("exp", "log", "log1p", "sqrt", "floor", "abs")
)
lt, le, eq, where, most, least = map(_primitive, ("lt", "le", "eq", "where", "max", "min"))
detach = _primitive("detach")


def cast(x: Any, source: torch.dtype, target: torch.dtype) -> Any:
    if target.is_complex or source.is_complex:
        raise Untraceable("complex numbers")
    if target == torch.bool and source != torch.bool:
        return 1 - eq(x, 0)
    return _trunc(x) if source.is_floating_point and not target.is_floating_point else x


def _trunc(x: Any) -> Any:
    return where(lt(x, 0), -floor(-x), floor(x))


@_entrywise
def _power(base: Any, exponent: Any) -> Any:
    nodes = [part for part in (base, exponent) if isinstance(part, Node)]
    graph, is_double = nodes[0].graph, any(node.is_double for node in nodes)
    base, exponent = graph.cast(base, is_double), graph.cast(exponent, is_double)
    if exponent.operation == "constant" and abs(exponent.detail) in (0.5, 1, 2, 3, 4):
        count = abs(exponent.detail)
        raised = sqrt(base) if count == 0.5 else math.prod([base] * int(count))
        return raised if exponent.detail > 0 else 1 / raised
    if base.operation == "constant" and base.detail > 0:
        return exp(exponent * math.log(base.detail))
    return graph.apply("pow", base, exponent)


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode is None:
        return a / b
    if rounding_mode == "floor":  # as in torch and Python, where 0.6 // 0.2 is 2
        return _OWN["round"]((a - _remainder(a, b)) / b)
    # `/` may multiply by the reciprocal, which can fall just short of a whole number.
    return _trunc(_primitive("div")(a, b))


def _remainder(a: Any, b: Any) -> Any:
    """With the sign of `b`. fmod is exact, where a - b floor(a / b) can be out by b."""
    rest = _OWN["fmod"](a, b)
    return where(lt(rest * b, 0), rest + b, rest)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else most(x, min)
    return x if max is None else least(x, max)


def _softplus(x: Any, beta: float = 1, threshold: float = 20) -> Any:
    return where(lt(threshold, x * beta), x, log1p(exp(least(x * beta, threshold))) / beta)


def _log_sigmoid(x: Any) -> Any:
    """With one `where` for both terms, so that its derivatives are right at zero too."""
    is_low = lt(x, 0)
    return where(is_low, x, 0) - log1p(exp(where(is_low, x, -x)))


def _logit(x: Any, eps: float | None = None) -> Any:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return log(x / (1 - x))


def _cross_entropy(x: Any, y: Any, weight: None, pos_weight: None, reduction: int) -> Any:
    if weight is not None or pos_weight is not None or reduction:
        raise Untraceable("a weighted or summed cross-entropy")
    return (1 - y) * x - _log_sigmoid(x)


def _limits(x: Any) -> np.finfo:
    return np.finfo(np.float64 if np.ravel(x)[0].is_double else np.float32)


def _finite(x: Any, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Any:
    largest = _limits(x).max.item()
    x = where(eq(x, math.inf), largest if posinf is None else posinf, x)
    x = where(eq(x, -math.inf), -largest if neginf is None else neginf, x)
    return where(eq(x, x), x, nan or 0.0)


def _reduction(join: Rule) -> Rule:
    def rule(x: np.ndarray, dim: Any = None, keepdim: bool = False, dtype: None = None) -> Any:
        axes = None if dim is None or dim == [] else tuple(np.atleast_1d(dim))
        joined = np.frompyfunc(join, 2, 1, identity=None)
        return joined.reduce(x, axes, keepdims=keepdim) if x.ndim else x

    return rule


_sum, _amax = _reduction(Node.__add__), _reduction(most)


def _mean(x: np.ndarray, dim: Any = None, keepdim: bool = False) -> Any:
    total = _sum(x, dim, keepdim)
    return total * (np.size(total) / x.size)


def _logsumexp(x: np.ndarray, dim: Any, keepdim: bool = False) -> Any:
    top = detach(_amax(x, dim, True))
    top = where(lt(size(top), math.inf), top, 0)
    return _sum(log(_sum(exp(x - top), dim, True)) + top, dim, keepdim)


def _logaddexp(a: Any, b: Any) -> Any:
    is_less = lt(a, b)
    gap = where(eq(a, b) * eq(size(a), math.inf), 0, where(is_less, a - b, b - a))
    return where(is_less, b, a) + log1p(exp(gap))


def _asinh(x: Any) -> Any:
    sign = where(lt(x, 0), -1, 1)
    return sign * log1p(sign * x + x * x / (1 + sqrt(1 + x * x)))


def _norm(x: np.ndarray, ord: float = 2, dim: Any = None, keepdim: bool = False) -> Any:
    if not 0 < ord < math.inf:
        raise Untraceable("a norm that is no sum of powers")
    return _power(_sum(_power(size(x), ord), dim, keepdim), 1 / ord)


def _gather(x: np.ndarray, dim: int, index: np.ndarray) -> Any:
    options = enumerate(np.split(x, x.shape[dim], dim))
    return reduce(lambda found, o: where(eq(index, o[0]), o[1], found), options, x.take([0], dim))


def _solve_triangular(a: np.ndarray, b: np.ndarray, *, upper: bool) -> Any:
    if upper:
        return _solve_triangular(a[..., ::-1, ::-1], b[..., ::-1, :], upper=False)[..., ::-1, :]
    rows: list[np.ndarray] = []
    for i in range(a.shape[-1]):
        known = sum(a[..., i, j, None] * row for j, row in enumerate(rows))
        rows.append((b[..., i, :] - known) / a[..., i, i, None])
    return np.stack(rows, -2)


def _cholesky(a: np.ndarray, check_errors: bool = False) -> tuple[Any, None]:
    columns = []
    for j in range(a.shape[-1]):
        column = a[..., :, j] / sqrt(a[..., j, j, None])
        column[..., :j] *= 0
        columns.append(column)
        a = a - column[..., :, None] * column[..., None, :]
    return np.stack(columns, -1), None


ARITHMETIC: dict[str, Rule] = _OWN | {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": partial(_divide, rounding_mode="floor"),
    "remainder": _remainder,
    "neg": lambda x: -x,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / sqrt(x),
    "pow": _power,
    "addcmul": lambda a, b, c, value=1: a + b * value * c,
    "addcdiv": lambda a, b, c, value=1: a + b * value / c,
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "tan": lambda x: _OWN["sin"](x) / _OWN["cos"](x),
    "asin": lambda x: _OWN["atan2"](x, sqrt(1 - x * x)),
    "acos": lambda x: _OWN["atan2"](sqrt(1 - x * x), x),
    "sinh": lambda x: (_OWN["expm1"](x) - _OWN["expm1"](-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "asinh": _asinh,
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "logit": _logit,
    "softplus": _softplus,
    "log_sigmoid_forward": lambda x: (_log_sigmoid(x), None),
    "binary_cross_entropy_with_logits": _cross_entropy,
    "xlogy": lambda a, b: where(eq(a, 0) * eq(b, b), 0, a * log(b)),
    "logaddexp": _logaddexp,
    "relu": lambda x: where(le(x, 0), 0, x),
    "sign": lambda x: lt(0, x) - lt(x, 0),
    "ceil": lambda x: -floor(-x),
    "trunc": _trunc,
    "clamp": _clamp,
    "clamp_min": most,
    "clamp_max": least,
    "maximum": most,
    "minimum": least,
    "nan_to_num": _finite,
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "fill": lambda x, value: x * 0 + value,
    "zero": lambda x: x * 0,
    "clone": lambda x, memory_format=None: x,
    "gather": _gather,
    "sum": _sum,
    "prod": _reduction(Node.__mul__),
    "amax": _amax,
    "amin": _reduction(least),
    "mean": _mean,
    "cumsum": lambda x, dim: x.cumsum(dim),
    "logsumexp": _logsumexp,
    "_log_softmax": lambda x, dim, half_to_float: x - _logsumexp(x, dim, True),
    "_softmax": lambda x, dim, half_to_float: exp(x - _logsumexp(x, dim, True)),
    "linalg_vector_norm": _norm,
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), np.matmul),
    "addmm": lambda total, a, b: total + a @ b,
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky,
}

COMPARISONS: dict[str, Rule] = {
    "lt": lt,
    "le": le,
    "gt": lambda a, b: lt(b, a),
    "ge": lambda a, b: le(b, a),
    "eq": eq,
    "ne": lambda a, b: 1 - eq(a, b),
    "isnan": lambda x: 1 - eq(x, x),
    "isinf": lambda x: eq(size(x), math.inf),
    "logical_not": lambda x: eq(x, 0),
    "logical_and": lambda a, b: where(a, 1 - eq(b, 0), 0),
    "logical_or": lambda a, b: where(a, 1, 1 - eq(b, 0)),
}

ON_TRUTHS: dict[str, Rule] = {
    "bitwise_not": lambda x: 1 - x,
    "bitwise_and": least,
    "bitwise_or": most,
    "all": _reduction(least),
    "any": _amax,
}

# These only rearrange their first argument, and fill with zeros.
REARRANGEMENTS = {
    "cat",
    "stack",
    "roll",
    "flip",
    "repeat",
    "index",
    "index_select",
    "diag_embed",
    "tril",
    "triu",
}


def _uniform(draw: Rule, _: Any, low: float = 0, high: float = 1) -> Any:
    return low + (high - low) * draw("uniform")


def _dirichlet(draw: Rule, shapes: np.ndarray) -> Any:
    parts = most(draw("gamma", shapes), _limits(shapes).tiny.item())
    return least(parts / _sum(parts, -1, True), 1 - _limits(shapes).epsneg.item())


def _category(draw: Rule, weights: np.ndarray, count: int, replacement: bool = False) -> Any:
    if count > 1:
        raise Untraceable("several categories at once")
    sums = weights.cumsum(-1)
    return _sum(lt(sums, draw("uniform") * sums[..., -1:]), -1, True)


# These take `draw` first, which gives an array of random nodes in the result's shape.
DRAWS: dict[str, Rule] = {
    **dict.fromkeys(("rand", "rand_like"), lambda draw, _, **layout: draw("uniform")),
    **dict.fromkeys(("randn", "randn_like"), lambda draw, _, **layout: draw("normal")),
    "uniform_": _uniform,
    "normal_": lambda draw, _, mean=0, std=1: mean + std * draw("normal"),
    "normal": lambda draw, mean, std=1, *shape, **layout: mean + std * draw("normal"),
    "exponential_": lambda draw, _, rate=1: log(draw("uniform")) / -rate,
    "cauchy_": lambda draw, _, median=0, sigma=1: median + sigma * draw("normal") / draw("normal"),
    "bernoulli": lambda draw, chance: lt(draw("uniform"), chance),
    "_standard_gamma": lambda draw, shapes: draw("gamma", shapes),
    "poisson": lambda draw, rates: draw("poisson", rates),
    "binomial": lambda draw, counts, chances: draw("binomial", counts, chances),
    "_sample_dirichlet": _dirichlet,
    "multinomial": _category,
}

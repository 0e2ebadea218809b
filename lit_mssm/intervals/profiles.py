"""Profile likelihood intervals (Venzon and Moolgavkar 1988), for any function g of the estimates.

A refit that climbs  log-likelihood - (g - target)^2 / (2 s^2)  ends on the profile of g, wherever
that is, and gives the profile's slope there too: (g - target) / s^2. With a particle filter both
heights and slopes are noisy. Least squares joins them, and the cutoff grows by half the variance
that is left, as in the Monte Carlo adjusted profile of Ionides and others (2017).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator
from torch import Tensor

from lit_mssm.agreement import matched_columns
from lit_mssm.data.batch import Batch
from lit_mssm.intervals.quantities import Scale
from lit_mssm.optimize.refit import Refit, Top
from lit_mssm.runtime.randomness import derive_seed


class Point(NamedTuple):
    place: float  # of the quantity, on its scale
    slope: float
    slope_error: float
    top: Top


@dataclass
class Profile:
    """The profile of one quantity.

    Attributes:
        refit: Of the fitted mixture.
        data: The fitted series.
        quantity: From a vector to the quantity on its scale, and its gradient.
        scale: Of the quantity.
        z: The normal quantile of the level.
        seed: Of a particle filter.
        stride: Between points, in the root of twice the fall: that is, in standard errors.
        max_points: On each side. A profile that has not fallen by then is open.
        farthest: On the scale of a logarithm or a logit.
    """

    refit: Refit
    data: Batch
    quantity: Callable[[Tensor], tuple[float, Tensor]]
    scale: Scale
    z: float
    seed: int
    stride: float = 0.8
    max_points: int = 12
    farthest: float = 6.0
    points: list[Point] = field(default_factory=list)

    def traced(self, top: Top) -> dict[str, Any]:
        """Return the interval, its `open` sides, and the profile's points for a plot."""
        assert top.covariance is not None
        place, slope = self.quantity(top.vector)
        error = max(float(slope @ top.covariance @ slope), 1e-300) ** 0.5
        self.points = [first := Point(place, 0.0, top.mc_error(slope) / error**2, top)]
        for sign in -1, 1:
            self._walk(first, top.covariance @ slope / error**2, sign, self.stride * error)
        ends = self._ends()
        places, falls, errors = self._falls()
        return {
            "lower": self.scale.natural(ends[0]),
            "upper": self.scale.natural(ends[1]),
            "open": ["", "lower", "upper", "both"][math.isinf(ends[0]) + 2 * math.isinf(ends[1])],
            "values": [self.scale.natural(place) for place in places],
            "falls": falls.tolist(),
            "errors": errors.tolist(),
        }

    def _walk(self, first: Point, direction: Tensor, sign: int, length: float) -> None:
        """Add points outwards until the profile has passed the cutoff, or cannot be followed."""
        last, longest = first, math.inf if self.scale.is_plain else 1.0
        floor = self.scale.lower + length / 50 if self.scale.reaches_lower else -math.inf
        for _ in range(self.max_points):
            length = min(length, longest, last.place - floor if sign < 0 else math.inf)
            if (
                length <= 1e-9 * abs(last.place)
                or abs(last.place - first.place) > self.farthest * longest
            ):
                return
            move = direction * sign * length
            new = self._point(last, move / max(1.0, float(move.abs().max()) / 2), sign * length)
            moved = sign * (new.place - last.place)
            if not (moved > length / 20 and _is_alike(first.top, new.top)):
                length /= 4
                continue
            self.points.append(new)
            roots = [self._root(point) for point in (last, new)]
            if not roots[1] < roots[0] + 2.5 * self.stride + 3 * new.top.error**0.5:
                self.points.pop()  # too far, for the curve between to be known
                length /= 3
                continue
            if roots[1] > self.z + self.stride / 8 + new.top.error / 2:
                return
            direction = (new.top.vector - last.top.vector) / (new.place - last.place)
            rate = max(roots[1] - roots[0], 1e-9) / moved
            length, last = min(self.stride / rate, 2.5 * length), new

    def _point(self, last: Point, move: Tensor, length: float) -> Point:
        target, slack = last.place + length, abs(length) / (8 if self.refit.is_exact else 4)

        def tether(vector: Tensor) -> tuple[float, Tensor]:
            place, slope = self.quantity(vector)
            return (place - target) / slack, slope / slack

        self.refit.mixture.tether = tether
        seed = derive_seed(self.seed, str(target))
        top = self.refit.climbed(self.data, last.top, last.top.vector + move, seed)
        self.refit.mixture.tether = None
        place, slope = self.quantity(top.vector)
        return Point(place, (place - target) / slack**2, top.mc_error(slope) / slack**2, top)

    def _root(self, point: Point) -> float:
        places, falls, _ = self._falls()
        return math.sqrt(2 * falls[places == point.place][0])

    def _falls(self) -> tuple[np.ndarray, ...]:
        """Return the points' places in order, their falls from the highest, and those' errors."""
        points = sorted(self.points, key=lambda point: point.place)
        places, slopes, slope_errors = np.array([point[:3] for point in points]).T
        heights = np.array([point.top.height - self.points[0].top.height for point in points])
        if self.refit.is_exact:
            return places, np.nanmax(heights) - heights, 0 * heights
        eye, gaps = np.eye(len(points)), np.diff(places)
        design = np.vstack([eye, np.diff(eye, axis=0)])
        seen = np.r_[heights, gaps * (slopes[1:] + slopes[:-1]) / 2]
        errors = np.r_[
            [p.top.error for p in points], gaps * np.hypot(slope_errors[1:], slope_errors[:-1])
        ]
        weights = errors.clip(min=1e-3) ** -2
        covariance = np.linalg.pinv(design.T * weights @ design, hermitian=True)
        heights = covariance @ (design.T * weights) @ seen
        contrasts = eye[heights.argmax()] - eye
        variances = (contrasts @ covariance * contrasts).sum(1)
        return places, contrasts @ heights, variances.clip(min=0) ** 0.5

    def _ends(self) -> tuple[float, float]:
        """Return the outermost places at which the fall is within the cutoff."""
        places, falls, errors = self._falls()
        if len(places) < 2:
            return -math.inf, math.inf
        excess = falls - (self.z**2 + errors**2) / 2
        slopes = [-point.slope for point in sorted(self.points, key=lambda point: point.place)]
        curve = (
            CubicHermiteSpline(places, excess, slopes)
            if self.refit.is_exact
            else PchipInterpolator(places, excess)
        )
        crossings = curve.roots(extrapolate=False)
        lower = crossings.min() if excess[0] > 0 else -math.inf
        return lower, crossings.max() if excess[-1] > 0 else math.inf


def order_of(first: Tensor, second: Tensor) -> list[int]:
    """Return the cluster of `second` that goes with each of `first`; both are memberships."""
    return matched_columns((first.nan_to_num(0.0).T @ second.nan_to_num(0.0)).numpy())


def _is_alike(first: Top, second: Top) -> bool:
    """Return whether no two clusters have traded places."""
    order = order_of(first.joint.softmax(1), second.joint.softmax(1))
    return order == sorted(order) and math.isfinite(second.height)

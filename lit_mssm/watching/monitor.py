"""Each row's prediction, residual, recent memberships and alarm."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lit_mssm.data import transforms
from lit_mssm.data.batch import Batch
from lit_mssm.data.clock import time_labels
from lit_mssm.data.series import Rows, SeriesSet, Values, by_length, steps_within, unpadded
from lit_mssm.inference.online.following import blank_belief, follow, tracker_for
from lit_mssm.inference.online.tracker import Belief, Tracker
from lit_mssm.models.validation import check_limits, check_times, outside_support
from lit_mssm.results.fitted import FittedMixture
from lit_mssm.runtime.randomness import seeded
from lit_mssm.watching import alarms

FALSE_ALARMS = 0.001


class Earlier(NamedTuple):
    """Where each series stands before its rows. All have the series as their first axis."""

    belief: Belief
    n_steps: Rows  # that it has had
    last_time: Values  # as recorded, or NaN


@dataclass(frozen=True)
class Judged:
    """The rows of `series`, end to end. Predictions and densities are of the values as modelled."""

    series: SeriesSet
    prediction: Values  # (row, channel)
    residual: Values
    reasons: NDArray[np.int64]  # (row, channel): places in `alarms.REASONS`
    log_density: Values  # (row,)
    memberships: Values  # (row, cluster)

    def columns(self, longer: SeriesSet | None = None) -> dict[str, Any]:
        """Return the table, in the data's own units.

        `longer` is the same series with the rows before these that a difference has used.
        """
        series, longer = self.series, longer or self.series
        is_own = longer.steps >= (longer.lengths - series.lengths)[longer.owners]
        predictions = np.full(longer.row_values.shape, np.nan)
        predictions[is_own] = self.prediction
        predictions = transforms.one_step_inverse(longer, predictions)[is_own]
        table = {
            "series": np.array(series.ids, dtype=object)[series.owners],
            "time": time_labels(series, series.owners, series.steps),
        }
        for at, name in enumerate(series.channels):
            table[f"value_{name}"], table[f"prediction_{name}"] = (
                series.as_read[:, at],
                predictions[:, at],
            )
            table[f"residual_{name}"] = self.residual[:, at]
        table["log_density"] = self.log_density + transforms.row_log_jacobian(longer)[is_own]
        table |= {f"p_{k}": column for k, column in enumerate(self.memberships.T)}
        worst = self.reasons.max(1)
        table |= {"alarm": worst > 0, "reason": np.array(alarms.REASONS, object)[worst]}
        if len(series.channels) > 1:
            names = np.array(["", *series.channels], object)
            table["alarm_channel"] = names[(self.reasons.argmax(1) + 1) * (worst > 0)]
        return table


@dataclass(frozen=True)
class Monitor:
    """A fitted mixture that judges rows, with `false_alarms` among the healthy ones.

    Attributes:
        max_numbers: That a chunk of series holds at a time.
    """

    model: FittedMixture
    false_alarms: float = FALSE_ALARMS
    max_numbers: float = 1.5e7

    def __post_init__(self) -> None:
        alarms.check_rate(self.false_alarms)

    @cached_property
    def tracker(self) -> Tracker:
        return tracker_for(self.model.mixture)

    def before_any(self, n_series: int) -> Earlier:
        mixture = self.model.mixture
        belief = blank_belief(mixture, self.tracker, n_series)
        memory = alarms.blank_memory(n_series, mixture.family.data.n_channels)
        belief |= {f"alarms.{name}": part for name, part in memory.items()}
        return Earlier(belief, np.zeros(n_series, np.int64), np.full(n_series, np.nan))

    def whole(self, series: SeriesSet) -> Judged:
        """Judge series from their first rows."""
        series = self.model.prepared(series)
        return self.onward(series, self.before_any(len(series)), keeps=False)[0]

    def onward(
        self, series: SeriesSet, earlier: Earlier, keeps: bool = True
    ) -> tuple[Judged, Belief]:
        """Judge the next rows of prepared series. If it `keeps`, also return the new belief."""
        mixture, n_rows = self.model.mixture, len(series.row_values)
        check_times(mixture.family, series, earlier.n_steps == 0)
        check_limits(mixture.family, series)
        # A value that the family cannot produce is an alarm, and plays no part in the filter.
        is_outside = outside_support(mixture.family, series.row_values)
        usable = replace(series, row_values=np.where(is_outside, np.nan, series.row_values))
        n_channels, levels = len(series.channels), _levels(series, earlier.n_steps)
        found: list[Any] = [np.empty((n_rows, n_channels), x) for x in (float, float, np.int64)]
        found += [np.empty(n_rows), np.empty((n_rows, mixture.n_clusters))]
        after = {
            name: torch.empty(x.shape, dtype=x.dtype) for name, x in earlier.belief.items() if keeps
        }
        for number, chosen in enumerate(self._chunks(series)):
            some = usable if len(chosen) == len(series) else usable.take(chosen)
            rows = np.repeat(series.firsts[chosen], some.lengths) + steps_within(some.lengths)
            belief = {name: part[chosen] for name, part in earlier.belief.items()}
            own = Earlier(belief, earlier.n_steps[chosen], earlier.last_time[chosen])
            with seeded(
                self.model.settings.seed_everything,
                "monitor",
                number,
                int(own.n_steps.sum()),
                device=mixture.logits.device,
            ):
                belief, parts = self._judge(some, own, levels[rows])
            for whole, part in zip(found, parts, strict=True):
                whole[rows] = unpadded(part.cpu().numpy(), some.lengths)
            for name in after:
                after[name][chosen] = belief[name].cpu()
        found[2][is_outside], found[3][is_outside.any(1)] = alarms.NO_FIT, -np.inf
        return Judged(series, *found), after

    def no_columns(self, like: SeriesSet) -> dict[str, Any]:
        """Return the table without any rows."""
        row, n_clusters = like.take([0]).cut(1), self.model.mixture.n_clusters
        zeros = np.zeros(row.row_values.shape)
        one = Judged(
            row, zeros, zeros, zeros.astype(np.int64), zeros[:, 0], np.zeros((1, n_clusters))
        )
        return {name: column[:0] for name, column in one.columns().items()}

    def _chunks(self, series: SeriesSet) -> list[Rows]:
        per_step, chunks = 12 * self.model.mixture.n_clusters * len(series.channels), []
        for group in by_length(series.lengths):
            size = max(self.tracker.width, per_step * int(series.lengths[group].max()))
            chunks += np.array_split(
                group, min(int(len(group) * size / self.max_numbers) + 1, len(group))
            )
        return chunks

    def _judge(
        self, series: SeriesSet, earlier: Earlier, levels: Values
    ) -> tuple[Belief, list[Tensor]]:
        mixture, device = self.model.mixture, self.model.mixture.logits.device
        batch, start = (
            Batch.from_series(series, mixture.family.dtype),
            torch.from_numpy(earlier.n_steps),
        )
        batch = replace(batch, start=start, offset=batch.offset - start * (series.grid is not None))
        if batch.gaps is not None and series.row_times is not None:
            gaps = torch.from_numpy(series.row_times[series.firsts] - earlier.last_time)
            batch.gaps[:, 0] = gaps.nan_to_num(mixture.family.data.typical_gap)
        batch, belief = batch.to(device), {name: x.to(device) for name, x in earlier.belief.items()}
        memory = {n[7:]: belief.pop(n) for n in list(belief) if n.startswith("alarms.")}
        uniform, values = (
            torch.tensor(series.padded(x), device=device) for x in (levels, series.row_values)
        )
        belief, predictions, memberships = follow(
            mixture, self.tracker, belief, batch, uniform.nan_to_num(0.5)
        )
        memory, reasons = alarms.alarms(
            memory, values, predictions, batch.lengths, self.false_alarms
        )
        residual = predictions.score.where(~values.isnan(), torch.nan)
        log_density = predictions.log_density.where(batch.mask.any(-1), torch.nan)
        belief |= {f"alarms.{name}": part for name, part in memory.items()}
        return belief, [predictions.mean, residual, reasons, log_density, memberships]


def _levels(series: SeriesSet, n_earlier: Rows) -> Values:
    """Return a uniform number for each value, the same in whichever update it comes.

    It is SplitMix64 (Steele, Lea and Flood 2014) of the series' id, the step and the channel.
    """
    keys = np.array([zlib.crc32(name.encode(errors="replace")) for name in series.ids], np.uint64)
    steps, n_channels = series.steps + n_earlier[series.owners], len(series.channels)
    counts = (steps[:, None] * n_channels + np.arange(n_channels)).astype(np.uint64)
    bits = ((keys[series.owners, None] << 32) + counts + 1) * 0x9E3779B97F4A7C15
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB
    return (((bits ^ bits >> 31) >> 12) + 0.5) / 2**52

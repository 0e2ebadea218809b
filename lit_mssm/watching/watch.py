"""Judge new rows alone, from what the earlier ones have left behind."""

import hashlib
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from lit_mssm.data import transforms
from lit_mssm.data.clock import shared_fields
from lit_mssm.data.series import Rows, SeriesSet
from lit_mssm.errors import InputError, ReadingWarning
from lit_mssm.io.containers import as_series_like_fit
from lit_mssm.io.read import watching_options
from lit_mssm.results.archives import read_archive, write_archive
from lit_mssm.results.frames import as_frame
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.watching.arrivals import Arrival, Ends, arrival, is_timed, with_rows_before
from lit_mssm.watching.monitor import Earlier, Monitor

if TYPE_CHECKING:
    import pandas as pd

STATE_VERSION = 1


class Watch:
    """What a fit knows of each series so far. `StateSpaceMixture.watch` makes one.

    Its size, and the time of an update, do not grow with the past. An update that fails or is
    interrupted changes nothing.

    Example:
        >>> from lit_mssm import StateSpaceMixture
        >>> X = np.random.default_rng(0).normal(size=(8, 30))
        >>> quick = {"options": {"state_dim": 1}, "overrides": {"refine.starts": 1}}
        >>> watch = StateSpaceMixture(1, "linear", **quick).fit(X).watch()
        >>> len(watch.update(X)), watch.update(np.full((1, 1), 9.0))[["time", "reason"]].values
        (240, array([[30, 'spike']], dtype=object))
    """

    def __init__(self, monitor: Monitor, options: ReadOptions | None = None) -> None:
        self.monitor, self.options = monitor, options or ReadOptions()
        self.transform = transforms.parse_transform(monitor.model.settings.data.transform)
        if "standardize" in self.transform:
            raise InputError(
                "this fit standardizes each series by the mean and spread of all its values, so "
                "rows cannot be judged as they arrive. Monitor whole series, or fit without "
                "standardize."
            )
        self._known = _Known(
            {}, self._no_ends(0), monitor.before_any(0).belief, monitor.model.layout
        )

    def update(self, rows: Any, *, inputs: Any = None) -> "pd.DataFrame":
        """Judge new rows, given as `X` is, and return the table that `monitor` has for them.

        Rows with times go where those say; rows without any follow the series' last.
        """
        options = watching_options(self.options, self.layout, is_update=True)
        series = as_series_like_fit(rows, inputs, options, self.layout)
        width = rows.shape[1] if isinstance(rows, np.ndarray) and rows.ndim > 1 else None
        columns, known = self.judged(series, width)
        table = as_frame(columns, series)
        self.adopt(known)
        return table

    def save(self, path: str | Path) -> None:
        """Write the state, whole or not at all. `StateSpaceMixture.watch(state=path)` goes on."""
        known = self._known
        header = {
            "state_version": STATE_VERSION,
            "model": self._digest(),
            "ids": list(known.places),
        }
        header |= {
            "grid": known.layout["grid"],
            "is_timed": known.is_timed,
            "last": known.last_update,
        }
        arrays = known.ends._asdict() | {f"belief.{n}": x.numpy() for n, x in known.belief.items()}
        write_archive(Path(path).expanduser(), header, arrays)

    def load(self, path: str | Path) -> None:
        """Go on from a saved state."""
        header, arrays = read_archive(Path(path).expanduser())
        if header.get("state_version") != STATE_VERSION:
            raise InputError(f"{path} is not a state that this release of monitor has written")
        if header["model"] != self._digest():
            raise InputError(
                f"{path} is the state of another fit. Begin a new one, and give it the series from "
                "their beginning, or at least their latest rows."
            )
        self._known = _Known(
            {name: place for place, name in enumerate(header["ids"])},
            Ends(*(arrays[name] for name in Ends._fields)),  # type: ignore[arg-type]
            {name: torch.from_numpy(arrays[f"belief.{name}"]) for name in self._known.belief},
            self.layout | {"grid": header["grid"]},
            header["is_timed"],
            header["last"],
        )

    @property
    def layout(self) -> dict[str, Any]:
        """The fit's; if that had no times, with the grid of the first update that had."""
        return self._known.layout

    def repeats_last(self, series: SeriesSet) -> bool:
        """Return whether these are the very rows of the last update."""
        return _digest_of(series) == self._known.last_update

    def adopt(self, known: "_Known") -> None:
        self._known = known

    def judged(
        self, update: SeriesSet, width: int | None = None
    ) -> tuple[dict[str, Any], "_Known"]:
        """Return the table of an update, and the state to `adopt` once that table is safe.

        Without times, every series has moved on by `width` steps, or by its own number.
        """
        known = self._known
        if known.is_timed not in (None, is_timed(update)):
            kinds = ["had times, and these have none", "had no times, and these have"]
            raise InputError(f"the earlier rows {kinds[not known.is_timed]}")
        places, known = self._with_room_for(update.ids)
        before = known.ends.take(places)
        new = arrival(update, before, "far_times" in (self.options.accept or ()))
        if new.note:
            warnings.warn(new.note, ReadingWarning, stacklevel=3)
        ends = Ends(*map(np.copy, known.ends))  # type: ignore[arg-type]
        belief, columns = known.belief, self.monitor.no_columns(update)
        if len(new.positions):
            chosen = places[new.positions]
            columns, after = self._onward(new, before.take(new.positions), chosen, known, ends)
            belief = {
                n: x.index_put((torch.from_numpy(chosen),), after[n]) for n, x in belief.items()
            }
        if not is_timed(update):
            given = before.n_steps + before.n_waiting + (update.lengths if width is None else width)
            ends.n_waiting[places] = given - ends.n_steps[places]
        layout = known.layout
        if layout["grid"] is None and update.grid is not None:
            layout = layout | {"grid": shared_fields(update.grid)}
        digest = "" if is_timed(update) else _digest_of(update)
        return columns, _Known(known.places, ends, belief, layout, is_timed(update), digest)

    def _onward(
        self, new: Arrival, before: Ends, chosen: Rows, known: "_Known", ends: Ends
    ) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
        """Judge the new rows, and record in `ends` where they leave the `chosen` series."""
        series, count = new.series, before.values.shape[1]
        longer = with_rows_before(series, count) if count else series
        if count:
            longer.row_values[longer.steps < count] = np.concatenate(before.values)
            ends.values[chosen] = longer.row_values[longer.lasts[:, None] + np.arange(1 - count, 1)]
        longer = transforms.applied(longer, self.transform)
        belief = {name: part[chosen] for name, part in known.belief.items()}
        earlier = Earlier(belief, before.n_steps, before.last_time)
        judged, after = self.monitor.onward(longer.keeping(longer.steps >= count), earlier)
        columns = judged.columns(longer)
        if not is_timed(series):
            columns["time"] = new.times.astype(np.int64)
        ends.n_steps[chosen], ends.last_time[chosen] = (
            before.n_steps + series.lengths,
            new.times[series.lasts],
        )
        ends.inputs[chosen] = series.row_inputs[series.lasts]
        if series.clock is not None and series.clock.starts is not None:
            ends.start[chosen] = series.clock.starts
        return columns, after

    def _with_room_for(self, ids: list[str]) -> tuple[Rows, "_Known"]:
        known = self._known
        if unknown := [name for name in ids if name not in known.places]:
            count, places = len(unknown), known.places
            blank = self.monitor.before_any(count).belief
            known = known._replace(
                places=places
                | dict(zip(unknown, range(len(places), len(places) + count), strict=True)),
                ends=Ends(*map(np.concatenate, zip(known.ends, self._no_ends(count), strict=True))),  # type: ignore[arg-type]
                belief={name: torch.cat([x, blank[name]]) for name, x in known.belief.items()},
            )
        return np.fromiter(map(known.places.__getitem__, ids), np.int64, len(ids)), known

    def _no_ends(self, count: int) -> Ends:
        profile = self.monitor.model.mixture.family.data
        return Ends.before_any(
            count, self.transform.count("difference"), profile.n_channels, profile.n_inputs
        )

    def _digest(self) -> str:
        mixture = self.monitor.model.mixture
        facts = mixture.vector().tolist(), mixture.held.tolist(), mixture.family.data.center
        return hashlib.sha256(repr(facts).encode()).hexdigest()


class _Known(NamedTuple):
    places: dict[str, int]  # of each id, along the first axis of all the arrays
    ends: Ends
    belief: dict[str, torch.Tensor]
    layout: dict[str, Any]
    is_timed: bool | None = None
    last_update: str = ""  # its digest, if it had no times


def _digest_of(series: SeriesSet) -> str:
    return hashlib.sha256(repr(series.ids).encode() + series.row_values.tobytes()).hexdigest()

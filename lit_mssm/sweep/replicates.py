"""The replicates of a sweep's bootstrap tests, each kept in a file, so that they resume."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import takewhile
from pathlib import Path
from typing import Any

from lit_mssm.errors import FitError
from lit_mssm.families.registry import Family
from lit_mssm.results.fit import Fit
from lit_mssm.results.manifest import MODEL, REPLICATES, sha256
from lit_mssm.results.ratio_tests import Test
from lit_mssm.results.selection import SIGNIFICANCE
from lit_mssm.results.storage import load_fit
from lit_mssm.runtime.files import read_json, write_json
from lit_mssm.sweep.hardware import Slot, occupied
from lit_mssm.sweep.workers import run_jobs


@dataclass(frozen=True)
class Replicates:
    """Those of a sweep's `folder`. Any process may add to them, and the result stays the same."""

    folder: Path
    family: Family | None
    count: int

    def path(self, test: Test, number: int) -> Path:
        """Its name ties it to the very fit that it is simulated from."""
        run = self.folder / test.name / MODEL
        digest = _digest(run, run.stat().st_mtime_ns)
        name = f"m{test.n_clusters}-m{test.against}-{digest}-{number:04}"
        return self.folder / REPLICATES.replace("*", name)

    def statistic(self, test: Test, number: int, trainer: dict[str, Any] | None = None) -> float:
        """Return a replicate's, from its file or else by fitting it here."""
        if not (path := self.path(test, number)).is_file():
            from lit_mssm.bootstrap_tests import replicate_statistic

            fit = load_fit(self.folder / test.name, self.family)
            settings = replace(fit.model.settings, trainer=trainer or _epochs(fit))
            fit = replace(fit, model=replace(fit.model, settings=settings))
            found = replicate_statistic(fit, test, number)
            path.parent.mkdir(exist_ok=True)
            write_json(path, {"statistic": found})
        return read_json(path)["statistic"]

    def result(self, test: Test) -> dict[str, Any] | None:
        """Return that of the replicates so far, or None if they do not settle it."""
        paths = takewhile(Path.is_file, (self.path(test, n) for n in range(self.count)))
        return test.decided((read_json(path)["statistic"] for path in paths), self.count)

    def work(
        self, tests: list[Test], share: slice, slot: Slot, on_share: Callable[[float], None]
    ) -> None:
        """Fit a `share` of each test's replicates, for as long as they may be needed."""
        with occupied(slot):
            for position, test in enumerate(tests):
                for number in range(self.count)[share]:
                    results = [self.result(one) for one in tests[: position + 1]]
                    if results[-1] or any(r and r["p_value"] > SIGNIFICANCE for r in results):
                        break
                    on_share(number / self.count)
                    self.statistic(test, number, slot.trainer)

    def run(
        self,
        tests: list[Test],
        slots: list[Slot],
        fork: bool,
        on_progress: Callable[[str, float, str], None],
    ) -> None:
        """Settle one test after another, with a worker in each slot."""
        for test in tests:
            shares = {str(n): slice(n, None, len(slots)) for n in range(len(slots))}
            jobs = {name: partial(self._job, test, own, slots) for name, own in shares.items()}
            done = 0.0
            with closing(run_jobs({} if self.result(test) else jobs, len(slots), fork)) as events:
                for event in events:
                    if event.kind == "failed":
                        raise FitError(f"a bootstrap replicate failed: {event.value}")
                    done = max(done, event.value) if event.kind == "progress" else done
                    on_progress("test", done, f"{test.n_clusters} against {test.against} clusters")
            if (found := self.result(test)) is None or found["p_value"] > SIGNIFICANCE:
                return

    def _job(
        self,
        test: Test,
        share: slice,
        slots: list[Slot],
        slot: int,
        on_share: Callable[[float], None],
    ) -> None:
        self.work([test], share, slots[slot], on_share)


@cache
def _digest(path: Path, changed: int) -> str:
    return sha256(path)[:12]


def _epochs(fit: Fit) -> dict[str, Any]:
    """The run may have been fitted on other hardware."""
    return {name: n for name, n in fit.model.settings.trainer.items() if name == "max_epochs"}

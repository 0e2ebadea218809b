"""Keeps every import path of an earlier release working, for programs and for pickles."""

import sys
from collections.abc import Callable, Sequence
from functools import partial, reduce
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# Old place: new place, within the package. "module:name" is one name, and a bare module stands
# for all of its names that have no entry of their own.
MOVED = {
    "cli.display:MOST_ROWS": "cli.display:MAX_ROWS",
    "data.arrays": "io.arrays",
    "data.arrays:as_series": "io.containers:as_series",
    "data.cells": "io.cells",
    "data.checks": "io.checks",
    "data.clock": "io.clock",
    "data.dates": "io.dates",
    "data.delimited": "io.delimited",
    "data.describe": "io.describe",
    "data.encoding": "io.encoding",
    "data.folders": "io.folders",
    "data.grid": "io.grid",
    "data.header": "io.header",
    "data.layout": "io.layout",
    "data.npz": "io.npz",
    "data.numerals": "io.numerals",
    "data.options": "io.options",
    "data.read": "io.read",
    "data.roles": "io.roles",
    "data.roles:is_known_name": "io.names:is_known_name",
    "data.roles:time_headers": "io.roles.times:time_headers",
    "data.sources": "io.sources",
    "data.tables": "io.tables",
    "data.ts": "io.ts",
    "data.write": "io.write",
    "files": "runtime.files",
    "inference.elbo": "inference.variational.elbo",
    "inference.information": "optimize.information",
    "inference.initial_state": "initialize.initial_state",
    "inference.kalman": "inference.kalman.recursions",
    "inference.kalman_batches": "inference.kalman.batches",
    "inference.kalman_information": "inference.kalman.information",
    "inference.kalman_paths": "inference.kalman.paths",
    "inference.look_ahead": "inference.smc.proposals.information_filter",
    "inference.newton": "optimize.newton",
    "inference.noncentring": "inference.smc.noncentring",
    "inference.particle_filter": "inference.smc.particle_filter",
    "inference.path_gradients": "inference.smc.path_gradients",
    "inference.quasi_newton": "optimize.lbfgs",
    "inference.refinement": "optimize.refinement",
    "inference.regression_mixture": "initialize.grouping",
    "inference.resampling": "inference.smc.resampling",
    "inference.reseeding": "initialize.reseeding",
    "inference.scans": "inference.kalman.scans",
    "inference.scores": "inference.smc.scores",
    "inference.step_rule": "optimize.step_rule",
    "inference.tilting": "inference.smc.proposals.look_ahead",
    "inference.twisting": "inference.smc.proposals.twisting",
    "training.starting:MOST_GUESSED_FROM": "training.starting:MAX_GUESSED_FROM",
    "inference.kalman_ascent:with_prior": "inference.uncertainty:with_prior",
    "inference.filtering:pilot_filter": "inference.smc.proposals.look_ahead:pilot_filter",
    "inference.scores:Scores": "inference.protocol:Scores",
    "launch": "runtime.launch",
    "models.checker:AXES": "models.checker_laws:AXES",
    "models.counts": "families.counts",
    "models.distributions": "distributions.gaussian",
    "models.linear": "families.linear",
    "models.linear:MOST_STATES": "families.linear:MAX_STATES",
    "models.linear_guesses": "families.linear_guesses",
    "models.negative_binomial": "distributions.negative_binomial",
    "models.negative_binomial:LARGEST_MEAN": "distributions.negative_binomial:MAX_MEAN",
    "models.negative_binomial:LEAST_DISPERSION": "distributions.negative_binomial:MIN_DISPERSION",
    "models.options": "families.options",
    "models.proportions": "distributions.proportions",
    "models.registry": "families.registry",
    "models.sir": "families.sir",
    "models.stuart_landau": "families.stuart_landau",
    "models.supports": "distributions.supports",
    "models.synthetic": "families.synthetic",
    "models.synthetic:MOST_VALUES": "families.synthetic:MAX_VALUES",
    "models.volatility": "families.volatility",
    "parallel": "runtime.parallel",
    "randomness": "runtime.randomness",
    "results.colors": "report.colors",
    "results.fit_charts": "report.fit_charts",
    "results.fit_charts:MOST_PARAMETERS": "report.fit_charts:MAX_PARAMETERS",
    "results.fitted:MOST_HORIZON": "results.fitted:MAX_HORIZON",
    "results.folder:LOCK": "runtime.locks:LOCK",
    "results.panels": "report.panels",
    "results.plots": "report.plots",
    "results.report": "report.page",
    "results.selection_plot": "report.selection_plot",
    "results.series_charts": "report.series_charts",
    "results.series_charts:MOST_CLUSTERS": "report.series_charts:MAX_CLUSTERS",
    "results.series_charts:MOST_POINTS": "report.series_charts:MAX_POINTS",
    "results.series_charts:MOST_SMOOTHED": "report.series_charts:MAX_SMOOTHED",
    "results.series_charts:MOST_SMOOTHED_STEPS": "report.series_charts:MAX_SMOOTHED_STEPS",
    "results.series_charts:MOST_STATES": "report.series_charts:MAX_STATES",
    "results.series_charts:MOST_STEPS": "report.series_charts:MAX_STEPS",
    "results.storage:save_fit": "report.page:save_fit",
    "results.svg": "report.svg",
    "results.tables:MOST_LABELS": "results.tables:MAX_LABELS",
    "signals": "runtime.signals",
    "sweep.grid:MOST_CELLS": "sweep.grid:MAX_CELLS",
    "training.module:MOST_CLASSES": "training.module:MAX_CLASSES",
    "training.safeguards:MOST_INSPECTED": "training.safeguards:MAX_INSPECTED",
}

_PREFIX = f"{__package__}."
_OLD_MODULES = {_PREFIX + place.partition(":")[0] for place in MOVED}
_OLD_PACKAGES = {module.rpartition(".")[0] for module in _OLD_MODULES}


def _look_up(module: ModuleType, own: Callable[[str], Any] | None, name: str) -> Any:
    """The `__getattr__` of a module that has lost names or submodules; `own` is the one it had."""
    old = module.__name__.removeprefix(_PREFIX)
    if name == "__all__":
        return _public_names(module, old)
    if place := MOVED.get(f"{old}:{name}"):
        home, _, path = place.partition(":")
        return reduce(getattr, path.split("."), import_module(_PREFIX + home))
    if f"{module.__name__}.{name}" in _OLD_MODULES:
        return import_module(f"{module.__name__}.{name}")
    if old in MOVED and not name.startswith("__"):
        return getattr(import_module(_PREFIX + MOVED[old]), name)
    if own is not None:
        return own(name)
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


def _public_names(module: ModuleType, old: str) -> list[str]:
    """What `import *` takes: the names that the module has, and those that it had."""
    names = [*vars(module), *(key.partition(":")[2] for key in MOVED if key.startswith(f"{old}:"))]
    if old in MOVED:
        names += _public_names(import_module(_PREFIX + MOVED[old]), MOVED[old])
    return [name for name in names if not name.startswith("_")]


def _forward(module: ModuleType) -> None:
    vars(module)["__getattr__"] = partial(_look_up, module, vars(module).get("__getattr__"))


class _Forwarder(Loader):
    """Runs the module's own code, if it still has any, and forwards the names that it lacks."""

    def __init__(self, own: Any) -> None:
        self.own = own

    def __getattr__(self, name: str) -> Any:
        return getattr(self.own, name)  # such as get_source, for tracebacks

    def exec_module(self, module: ModuleType) -> None:
        if self.own is not None:
            self.own.exec_module(module)
        _forward(module)


class _Finder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _OLD_MODULES and name not in _OLD_PACKAGES:
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = _Forwarder(spec.loader)
        return spec


def forward_moved_names() -> None:
    """The package calls this once it has defined its own `__getattr__`."""
    sys.meta_path.insert(0, _Finder())
    _forward(sys.modules[_PREFIX[:-1]])

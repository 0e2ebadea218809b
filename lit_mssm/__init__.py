"""Cluster time series by the dynamics behind them.

The names below are imported when first used, because torch takes seconds to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lit_mssm.errors import FitError, FitWarning, InputError, LitMssmError, ReadingWarning
from lit_mssm.results.family_changes import accepting_changed_family

if TYPE_CHECKING:
    from lit_mssm.estimator import StateSpaceMixture
    from lit_mssm.models import StateSpaceModel
    from lit_mssm.report import plots

__all__ = [
    "FitError",
    "FitWarning",
    "InputError",
    "LitMssmError",
    "ReadingWarning",
    "StateSpaceMixture",
    "StateSpaceModel",
    "accepting_changed_family",
    "plots",
]

_HOMES = {"StateSpaceMixture": "estimator", "StateSpaceModel": "models", "plots": "report.plots"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_HOMES[name]}")
    return module if name == "plots" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

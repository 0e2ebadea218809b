"""The settings of a fit. Light to import: nothing here loads torch."""

from lit_mssm.settings.checks import build
from lit_mssm.settings.configs import family_in, find_config, read_config, shipped_configs
from lit_mssm.settings.groups import (
    AnnealingSettings,
    DataSettings,
    GuideSettings,
    ModelSettings,
    RefineSettings,
    Settings,
    SimulationSettings,
    TrainingSettings,
    family_defaults,
)

__all__ = [
    "AnnealingSettings",
    "DataSettings",
    "GuideSettings",
    "ModelSettings",
    "RefineSettings",
    "Settings",
    "SimulationSettings",
    "TrainingSettings",
    "build",
    "family_defaults",
    "family_in",
    "find_config",
    "read_config",
    "shipped_configs",
]

"""Find a family by name: a built-in, or a class in the user's own file or module."""

import importlib
import importlib.util
import inspect
import sys
import traceback
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

from lit_mssm.errors import InputError
from lit_mssm.models.checker import check_family
from lit_mssm.models.contract import DataProfile, StateSpaceModel

BUILT_IN = {
    "linear": "lit_mssm.families.linear:Linear",
    "counts": "lit_mssm.families.counts:Counts",
    "volatility": "lit_mssm.families.volatility:Volatility",
    "stuart_landau": "lit_mssm.families.stuart_landau:StuartLandau",
    "sir": "lit_mssm.families.sir:SIR",
    "sir_gamma": "lit_mssm.families.sir:GammaSIR",
    "trajectory": "lit_mssm.families.trajectory:Trajectory",
    "continuous": "lit_mssm.families.continuous:Continuous",
    "regimes": "lit_mssm.families.regimes:Regimes",
    "auto": "lit_mssm.families.auto:Auto",
}

Family = str | type[StateSpaceModel]
"""A built-in's name, "file.py:Class", "module:Class", or the class itself."""


def find_family(family: Family) -> type[StateSpaceModel]:
    """The class. This imports the user's code, so call it only on what the user has named."""
    found: Any = family
    if isinstance(family, str):
        source, _, name = BUILT_IN.get(family, family).rpartition(":")
        if not source:
            raise InputError(
                f"unknown family {family!r}: choose one of {', '.join(BUILT_IN)}, "
                "or name your own as file.py:ClassName"
            )
        found = getattr(_import(source), name, None)
    if not (inspect.isclass(found) and issubclass(found, StateSpaceModel)):
        raise InputError(f"family {family!r} does not name a subclass of StateSpaceModel")
    if inspect.isabstract(found):
        raise InputError(f"{found.__name__} must define {', '.join(found.__abstractmethods__)}")
    return found


def family_name(family: Family) -> str:
    """What a saved run calls the family."""
    if isinstance(family, str):
        return family
    path = f"{family.__module__}:{family.__qualname__}"
    return next((name for name, built_in in BUILT_IN.items() if built_in == path), path)


def build_family(family: Family, options: Mapping[str, Any], data: DataProfile) -> StateSpaceModel:
    kind = find_family(family)
    if kind.n_channels not in (None, data.n_channels):
        raise InputError(
            f"the {family_name(family)} family explains {kind.n_channels} channel(s) and the data "
            f"have {data.n_channels}; choose among them with --data.values"
        )
    signature = inspect.signature(kind)
    try:
        signature.bind(data, **options)
    except TypeError as error:
        known = ", ".join(list(signature.parameters)[1:]) or "none"
        foreign = [name for name in options if name not in signature.parameters]
        raise InputError(
            f"model.options: {error}; the options of {family_name(family)} are: {known}."
            + owners_advice(foreign, "an option")
        ) from error
    model = kind(data, **options)
    check_family(model)
    return model


def owners_advice(names: Iterable[str], kind: Literal["an option", "a parameter"]) -> str:
    """Return a sentence on which built-in families have the first of `names` that any has.

    Example:
        >>> owners_advice(["b2"], "a parameter").split(":")[0]
        ' b2 is a parameter of stuart_landau'
    """
    known = {}
    for name in BUILT_IN.keys() - {"auto"}:
        family: Any = find_family(name)
        known[name] = (
            inspect.signature(family).parameters
            if kind == "an option"
            else family(DataProfile.standard()).declared_parameters()
        )
    for name in names:
        if owners := [family for family in BUILT_IN if name in known.get(family, ())]:
            return (
                f" {name} is {kind} of {', '.join(owners)}: name the family with --model.family, "
                "or family= in Python."
            )
    return ""


def _import(source: str) -> ModuleType:
    try:
        return (
            _import_file(Path(source))
            if source.endswith(".py")
            else importlib.import_module(source)
        )
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f.lineno for f in frames if Path(f.filename).name == Path(source).name]
        place = f", line {lines[-1]}" if lines else ""
        raise InputError(
            f"cannot import the family from {source}{place}: {type(error).__name__}: {error}"
        ) from error


def _import_file(path: Path) -> ModuleType:
    path = path.resolve()
    name = f"lit_mssm_family_{zlib.crc32(bytes(path) + path.read_bytes()):x}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]

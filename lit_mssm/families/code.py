"""Digests of a family's code, by which a saved run notices that its model has been changed.

They cover the user's classes, and the functions and constants that those refer to. Comments,
docstrings, layout, the file's name and whatever else the file holds are left out. So are libraries,
which count by name.
"""

import ast
import dis
import hashlib
import inspect
import sys
import sysconfig
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from importlib import import_module
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from lit_mssm.models.parameters import Parameter

_LIBRARIES = ("lit_mssm", "torch", "numpy", "scipy", "pandas", *sys.stdlib_module_names)
_INSTALLED = sysconfig.get_path("purelib"), sysconfig.get_path("platlib")
_MUTATIONS = {"append", "extend", "add", "update", "setdefault", "STORE_SUBSCR"}


def code_digests(family: type) -> dict[str, str]:
    """Return a digest of the bytecode, by its Python version, and one of the source if it has any.

    A class typed at a prompt has no source, and bytecode differs between versions of Python.

    Example:
        >>> from lit_mssm.families.sir import SIR, GammaSIR
        >>> code_digests(SIR)["source"] == code_digests(GammaSIR)["source"]
        False
    """
    digests = {str(sys.implementation.cache_tag): _Reader(family, _bytecode).digest()}
    with suppress(OSError, SyntaxError):
        digests["source"] = _Reader(family, _source).digest()
    return digests


class _Reader:
    """Walks from a class through all the user's code and data that it can reach."""

    def __init__(self, family: type, text_of: Callable[[CodeType], str]) -> None:
        self.family, self.text_of = family, text_of
        self.seen: dict[int, Any] = {}  # holding the objects keeps their ids from being used again

    def digest(self) -> str:
        return hashlib.sha256("\n".join(self.words(self.family)).encode()).hexdigest()

    def words(self, value: Any) -> Iterator[str]:
        if isinstance(value, float):
            yield f"{value:.12g}"  # the last bits of a computed constant differ between machines
        elif isinstance(value, str | bytes | int | range | None):
            yield repr(value)
        elif isinstance(value, tuple):
            for part in value:
                yield from self.words(part)
        elif id(value) not in self.seen:
            self.seen[id(value)] = value
            yield from self.words(self.parts(value))

    def parts(self, value: Any) -> Any:
        """Return what stands for an object."""
        if isinstance(value, Parameter):
            bounds = [getattr(value.constraint, f"{end}_bound", None) for end in ("lower", "upper")]
            numbers = value.default, value.loc, value.scale, value.varies
            return *numbers, value.fixed, value.shared, type(value.constraint), *bounds
        if isinstance(value, Mapping):
            return tuple(value.items())
        if isinstance(value, list):
            return tuple(value)
        if isinstance(value, set | frozenset):
            return tuple(sorted(map(str, value)))
        if isinstance(value, property):
            return value.fget
        if isinstance(value, partial):
            return value.func, value.args, value.keywords
        if isinstance(value, type):
            own = {name: part for name, part in vars(value).items() if not _is_plumbing(name, part)}
            return (value.__bases__, *sorted(own.items())) if self.is_own(value) else value.__name__
        if (
            isinstance(value, FunctionType)
            and self.is_own(value)
            and not hasattr(value, "__wrapped__")
        ):
            return self.of_function(value)
        if hasattr(value, "__array__"):
            array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
            return array.shape, tuple(array.ravel().tolist())
        for wrapped in "__wrapped__", "__func__", "func":  # decorators, methods, cached properties
            if callable(inner := getattr(value, wrapped, None)):
                return inner
        if self.is_own(type(value)) or isinstance(value, SimpleNamespace):
            slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
            return type(value), getattr(value, "__dict__", None), *slots
        if isinstance(value, Distribution):
            return type(value), *(getattr(value, name, None) for name in value.arg_constraints)
        if type(value).__module__.startswith("scipy"):  # an interpolant, or a frozen distribution
            return type(value), *(
                getattr(value, name, None) for name in ("x", "y", "c", "args", "kwds")
            )
        return getattr(value, "__name__", type(value).__name__)

    def of_function(self, function: FunctionType) -> tuple[Any, ...]:
        steps = list(_instructions(function.__code__))
        names = sorted({step.argval for step in steps if step.opcode in dis.hasname})
        loaded = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
        loaded -= {step.argval for step in steps if step.opname == "STORE_GLOBAL"}
        named = {
            name: function.__globals__[name]
            for name in sorted(loaded & function.__globals__.keys())
        }
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            named[name] = cell.cell_contents
        # A cache or a log changes while the model stays as it is.
        logs = {name for name in _mutated(steps) if isinstance(named.get(name), list | dict | set)}
        used = [part for name, part in named.items() if name not in logs]
        for name in sorted({step.argval for step in steps if step.opname == "IMPORT_NAME"}):
            with suppress(ImportError, ValueError):
                used.append(import_module(name))
        for module in [part for part in used if isinstance(part, ModuleType) and self.is_own(part)]:
            used += [vars(module)[name] for name in names if name in vars(module)]
        used = [part for part in used if not isinstance(part, ModuleType)]
        defaults = function.__defaults__, function.__kwdefaults__
        return self.text_of(function.__code__), *defaults, *used

    def is_own(self, value: Any) -> bool:
        """Return whether it is defined in the family's own package, or outside any library."""
        name = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
        package = name.partition(".")[0]
        file = getattr(sys.modules.get(name), "__file__", None) or ""
        is_beside = package == self.family.__module__.partition(".")[0]
        return package not in _LIBRARIES and (is_beside or not file.startswith(_INSTALLED))


def _is_plumbing(name: str, value: Any) -> bool:
    """Return whether Python itself, and not the user, put this attribute into a class."""
    is_special = name.startswith(("__", "_abc_"))
    return is_special and not (isinstance(value, FunctionType) and "annotate" not in name)


def _mutated(steps: list[dis.Instruction]) -> set[str]:
    """Return the names at which expressions such as log.append or cache[key] = ... begin."""

    def start(step: dis.Instruction) -> tuple[int | None, int | None] | None:
        return step.positions and (step.positions.lineno, step.positions.col_offset)

    changes = {
        start(step) for step in steps if not _MUTATIONS.isdisjoint([step.opname, str(step.argval)])
    }
    loads = (step for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"))
    return {step.argval for step in loads if start(step) in changes}


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        yield from _instructions(step.argval) if isinstance(step.argval, CodeType) else [step]


def _bytecode(code: CodeType) -> str:
    steps = (step for step in _instructions(code) if step.opname not in ("NOP", "EXTENDED_ARG"))
    return repr(
        [
            (step.opname, sorted(map(repr, own)) if isinstance(own, frozenset) else own)
            for step in steps
            for own in [step.argval]
        ]
    )


def _source(code: CodeType) -> str:
    tree = ast.parse("if 1:\n" + textwrap.indent(inspect.getsource(code), " "))
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree)

"""Turn LLVM's intermediate code into machine code, keep that on disk, and load it."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding

from lit_mssm.errors import InputError
from lit_mssm.runtime.files import write_bytes

_libraries: dict[str, Any] = {}


def addresses(name: str, symbols: list[str], write: Callable[[], str]) -> list[int]:
    """Return where these functions of the code that `write` gives have been loaded.

    `name` must differ whenever that code does.
    """
    if name not in _libraries:
        builder = binding.JITLibraryBuilder().add_object_img(object_code(name, write))
        for symbol in symbols:
            builder.export_symbol(symbol)
        _libraries[name] = builder.add_current_process().link(_linker(), name)
    return [_libraries[name][symbol] for symbol in symbols]


def object_code(name: str, write: Callable[[], str]) -> bytes:
    """Return the compiled code, from the cache if it is there."""
    if (code := cached(name)) is None:
        code = _compiled(write())
        with suppress(OSError, InputError):  # it is then compiled again by the next process
            write_bytes(path_of(name), hashlib.sha256(code).digest() + code)
    return code


def cached(name: str) -> bytes | None:
    """Return the code that was kept, unless it is missing or does not match its checksum."""
    with suppress(OSError):
        content = path_of(name).read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return content[32:]
    return None


def path_of(name: str) -> Path:
    """Return the code's file. Raises `OSError` if others could put code of their own there."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    folder = Path(home, "lit_mssm", "kernels")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if os.name == "posix" and (
        (facts := folder.stat()).st_uid != os.getuid() or facts.st_mode & 0o77
    ):
        raise PermissionError(f"{folder} is not private")
    return folder / hashlib.sha256(f"{name} {_circumstances()}".encode()).hexdigest()[:32]


@cache
def _circumstances() -> str:
    """Return what else decides the code. Machines of several kinds may share a home folder."""
    sources = b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
    return f"{_processor()} {llvmlite.__version__} {hashlib.sha256(sources).hexdigest()}"


def _processor() -> tuple[str, str, str]:
    features = binding.get_host_cpu_features().flatten()
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, name, features = _processor()
    kind = binding.Target.from_triple(triple)
    return kind.create_target_machine(
        name, features, opt=2, reloc="pic", codemodel="small", jit=True
    )


@cache
def _linker() -> Any:
    return binding.create_lljit_compiler(_machine())


def _compiled(text: str) -> bytes:
    module, machine = binding.parse_assembly(text), _machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    options = binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = False
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)

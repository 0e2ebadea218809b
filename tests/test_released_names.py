"""Every public name of the release imports from its old path and takes its old arguments."""

import inspect
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from lit_mssm.moved import MOVED

Parameter = inspect.Parameter


def listing():
    """Module: the lines under it, such as "LIMIT", "read(path, n=1)" or "Class.field"."""
    modules = {}
    for line in (Path(__file__).parent / "fixtures/released_names.txt").read_text().splitlines():
        if line.startswith(" "):
            modules[next(reversed(modules))].append(line.strip())
        else:
            modules[line] = []
    return modules


RELEASED = listing()


def argument_faults(old, new):
    """Why some call that suited the `old` signature would not mean the same to the `new` one."""
    kinds = {parameter.kind for parameter in new.parameters.values()}
    places = [name for name, p in new.parameters.items() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    for place, (name, was) in enumerate(old.parameters.items()):
        now = new.parameters.get(name)
        if was.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
            if was.kind not in kinds:
                yield f"{was} is gone"
        elif now is None or now.kind not in (was.kind, Parameter.POSITIONAL_OR_KEYWORD):
            yield f"{name} is gone"
        elif was.kind != Parameter.KEYWORD_ONLY and places.index(name) != place:
            yield f"{name} has moved"
        elif was.default is not was.empty and (
            now.default is now.empty or was.default not in (..., now.default)
        ):
            yield f"{name} has lost its default"
    for name, now in new.parameters.items():
        variadic = now.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        if name not in old.parameters and now.default is now.empty and not variadic:
            yield f"{name} is new and required"


def signature_of(text):
    return inspect.signature(eval(f"lambda {text}: None"))


def faults(module, line):
    path, bracket, arguments = line.partition("(")
    found = module
    for name in path.split("."):
        owner, found = found, getattr(found, name, Parameter.empty)
        if found is Parameter.empty:
            fields = [inspect.get_annotations(base) for base in getattr(owner, "__mro__", ())]
            return [] if any(name in own for own in fields) else ["it is gone"]
    return (
        argument_faults(signature_of(arguments[:-1]), inspect.signature(found)) if bracket else []
    )


@pytest.mark.parametrize("old", RELEASED)
def test_names_and_arguments_are_kept(old):
    module = import_module(old)
    assert [f"{line}: {fault}" for line in RELEASED[old] for fault in faults(module, line)] == []
    starred = {}
    exec(f"from {old} import *", starred)
    assert {line.partition("(")[0].partition(".")[0] for line in RELEASED[old]} <= starred.keys()


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        ("a, b=1, d=0, c=2, **more", None),
        ("b, a=0, *, c=2", "a has moved"),
        ("a, b=3, *, c=2", "b has lost its default"),
        ("a, *, b=1, c=2", "b is gone"),
        ("a, b=1, *, c=2, d", "d is new and required"),
    ],
)
def test_a_changed_signature_is_noticed(new, fault):
    assert next(argument_faults(signature_of("a, b=1, *, c=2"), signature_of(new)), None) == fault


@pytest.mark.parametrize("old", MOVED)
def test_each_entry_leads_to_what_it_names(old):
    module, _, name = old.partition(":")
    home = import_module(f"lit_mssm.{MOVED[old].partition(':')[0]}")
    forwarded = import_module(f"lit_mssm.{module}")
    if name:
        assert name not in vars(forwarded), "the name has not moved"
        getattr(forwarded, name)
    else:
        names = [n for n in vars(home) if n[0] != "_" and f"{old}:{n}" not in MOVED]
        assert all(getattr(forwarded, n) is vars(home)[n] for n in names)
    assert not hasattr(forwarded, "never_defined")


def test_a_pickle_finds_its_class_by_the_old_path():
    from lit_mssm.io.options import ReadOptions

    saved = pickle.dumps(ReadOptions(id="unit"), protocol=0)
    old = saved.replace(b"lit_mssm.io.options", b"lit_mssm.data.options")
    assert old != saved and pickle.loads(old) == ReadOptions(id="unit")


def test_a_moved_module_is_an_attribute_of_its_old_parent():
    """In a new process, where nothing has imported the old path yet."""
    program = """
import sys, lit_mssm, lit_mssm.data
assert "torch" not in sys.modules
assert lit_mssm.files.write_text is lit_mssm.runtime.files.write_text
assert lit_mssm.data.options.ReadOptions is lit_mssm.io.options.ReadOptions
import lit_mssm.results
assert not hasattr(lit_mssm.results, "never_defined")
assert lit_mssm.results.plots.plot_series is lit_mssm.plots.plot_series
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[1])

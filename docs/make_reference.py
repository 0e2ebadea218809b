"""Write reference.md from the code. From the repository's root: python docs/make_reference.py"""

import inspect
import json
from argparse import SUPPRESS
from collections.abc import Iterable, Iterator
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any, Literal, get_args, get_origin

from docstring_parser import DocstringStyle, parse

from lit_mssm import StateSpaceMixture, StateSpaceModel, models
from lit_mssm.cli import VERBS
from lit_mssm.cli.arguments import new_parser
from lit_mssm.families.registry import BUILT_IN, find_family
from lit_mssm.report import plots
from lit_mssm.settings import Settings

PAGE = Path(__file__).with_name("reference.md")

# With the estimator and the built-in families, all that is public: by topic, then by module.
PUBLIC = {
    "[Models of your own](your-model.md)": {"models": models.__all__, "data.batch": ["Batch"]},
    "[Plots](report.md#plots-in-python)": {"plots": plots.__all__},
    "[Reading data](your-data.md#in-python)": {
        "io.options": ["ReadOptions"],
        "io.read": ["read_series"],
        "io.containers": ["as_series"],
        "io.describe": ["describe"],
        "data.series": ["SeriesSet"],
    },
    "[Fitting with Lightning](lightning.md)": {
        "settings": ["Settings", "find_config"],
        "training.datamodule": ["SeriesDataModule"],
        "training.module": ["MixtureModule"],
        "fitting": ["to_fit"],
    },
    "[Results](run-folder.md)": {
        "estimator": ["Intervals"],
        "results.fit": ["Fit"],
        "results.storage": ["load_fit"],
        "": ["accepting_changed_family"],
        "report.page": ["save_fit"],
    },
    "[Sweeps](choosing-clusters.md)": {
        "sweep.grid": ["grid"],
        "sweep.running": ["run_sweep"],
        "sweep.choice": ["select_run"],
        "results.selection": ["choose"],
    },
    "Errors and warnings": {
        "": ["LitMssmError", "InputError", "FitError", "FitWarning", "ReadingWarning"]
    },
}

# For classes whose docstring opens with an equation or a detail.
IN_BRIEF = {
    "ContinuousLinear": "The base of linear Gaussian families in continuous time.",
    "Diffusion": "The base of families given by a differential equation, with noise or without.",
    "LinearGaussian": "The base of linear Gaussian families, whose likelihood is exact.",
    "Stateless": "The base of families without dynamics, such as a growth curve.",
    "System": "The matrices of a linear Gaussian family.",
    "SeriesDataModule": "The `LightningDataModule`, which loads or simulates the series.",
    "MixtureModule": "The `LightningModule`, which runs every stage of a fit.",
    "Intervals": "`mean`, `lower`, `median` and `upper`, each (series, time, coordinate).",
    "Fit": "A fitted mixture with its series, memberships and `summary`.",
    "grid": "The cells of a sweep: one for each model and restart.",
}

INTRODUCTION = """\
# Reference

[Commands](#commands), [settings](#settings), [the families' options](#the-families-options),
[the estimator](#the-estimator) and [other classes and functions](#other-classes-and-functions).
`python docs/make_reference.py` writes this page from the code.

## What is public

The commands, settings, classes and functions on this page are public, and so are the files of a
[run folder](run-folder.md). The [changelog](../CHANGELOG.md) has any step that an upgrade needs.
Saved runs and pickled estimators open in every later release. Everything else may change."""

SETTINGS = """\
## Settings

Each is a flag of `fit`, `sweep` and `simulate`, such as `--model.n_clusters 3`, and a key of a
YAML config. Flags override configs. In Python, give `overrides={"refine.particles": 64}`.

A config, or a family's shipped one, changes some of the defaults below.
`lit-mssm fit --config NAME --print_config` shows the result."""


def table(header: str, rows: Iterable[Iterable[str]]) -> str:
    lines = [" | ".join(" ".join(c.split()).replace("|", r"\|") for c in row) for row in rows]
    rule = "|---" * (header.count("|") + 1) + "|"
    return "\n".join([f"| {header} |", rule, *(f"| {line} |" for line in lines)])


def summary(thing: Any) -> str:
    """The docstring's first paragraph."""
    return " ".join(inspect.cleandoc(thing.__doc__ or "").partition("\n\n")[0].split())


def meanings(*documented: Any, section: str = "") -> dict[str, str]:
    """What the docstrings say under Args and Attributes."""
    return {
        entry.arg_name: entry.description or ""
        for thing in documented
        for entry in parse(thing.__doc__ or "", DocstringStyle.GOOGLE).params
        if section in ("", entry.args[0])
    }


def choices(hint: Any) -> str:
    literal = next((h for h in (hint, *get_args(hint)) if get_origin(h) is Literal), None)
    return f" One of {', '.join(f'`{c}`' for c in get_args(literal))}." if literal else ""


def in_yaml(value: Any) -> str:
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def call(name: str, thing: Any) -> str:
    """The name, and a function's arguments with their defaults."""
    if not inspect.isroutine(thing):
        return f"`{name}`"
    given = inspect.signature(thing).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
    return f"`{name}{inspect.Signature(bare)}`"


def commands() -> Iterator[str]:
    yield "## Commands\n\n`lit-mssm VERB`, or `python -m lit_mssm VERB`."
    settings = {field.name for field in fields(Settings)}
    for verb, job in VERBS.items():
        parser = new_parser(verb, job)
        import_module(f"lit_mssm.cli.{verb}").add_arguments(parser)
        groups = {action.dest.partition(".")[0] for action in parser._actions}
        common = settings if "model" in groups else {"data"}
        rows = [
            (
                f"`{action.option_strings[0] if action.option_strings else action.dest.upper()}`",
                in_yaml(action.default) if action.default else "",
                action.help,
            )
            for action in parser._actions
            if action.dest.partition(".")[0] not in {"help", *common} and action.help != SUPPRESS
        ]
        takes = "every [setting](#settings)" if "model" in groups else "the [`data` flags](#data)"
        yield f"### `{verb}`\n\n{job}" + (f" It also takes {takes}." if "data" in groups else "")
        yield table("Argument | Default | Meaning", rows)


def setting_groups(group: Any, prefix: str = "") -> Iterator[str]:
    said, own = meanings(*type(group).__mro__[-2::-1]), vars(group)
    if prefix:
        yield f"### `{prefix[:-1]}`\n\n{summary(type(group))}"
    rows = [
        (f"`{prefix}{f.name}`", in_yaml(own[f.name]), said[f.name] + choices(f.type))
        for f in fields(group)
        if not is_dataclass(own[f.name])
    ]
    yield table("Setting | Default | Meaning", rows)
    for name, value in own.items():
        if is_dataclass(value):
            yield from setting_groups(value, f"{prefix}{name}.")


def families() -> Iterator[str]:
    yield (
        "## The families' options\n\nGive them as `--model.options.NAME`, or in Python as "
        "`options={...}`. [Families](families.md) has the equations."
    )
    for name in BUILT_IN:
        kind = find_family(name)
        _, *options = inspect.signature(kind).parameters.values()
        said = meanings(*kind.__mro__[1::-1], kind.__init__)
        yield f"### `{name}`\n\n`{kind.__module__}.{kind.__name__}`" + (
            "" if options else " has no options."
        )
        if options:
            rows = [(f"`{p.name}`", in_yaml(p.default), said[p.name]) for p in options]
            yield table("Option | Default | Meaning", rows)


def methods(kind: type) -> list[tuple[str, str]]:
    """Those that the class itself defines, and not those that scikit-learn adds to it."""
    return [
        (call(name, getattr(kind, name)), summary(getattr(kind, name)))
        for name, member in vars(kind).items()
        if isinstance(member, FunctionType | classmethod | property) and not name.startswith("_")
    ]


def estimator() -> Iterator[str]:
    kind = StateSpaceMixture
    yield "## The estimator\n\n`lit_mssm.StateSpaceMixture`; [Python](python.md) shows it in use."
    said, arguments = meanings(kind, section="param"), inspect.signature(kind).parameters
    defaults = {name: p.default for name, p in arguments.items()}
    rows = [
        (f"`{name}`", f'`"{value}"`' if isinstance(value, str) else f"`{value}`", said[name])
        for name, value in defaults.items()
    ]
    yield table("Argument | Default | Meaning", rows)
    fitted = meanings(kind, section="attribute")
    yield table("After `fit` | Holds", [(f"`{name}`", text) for name, text in fitted.items()])
    yield table("Method or property | Gives", methods(kind))


def others() -> Iterator[str]:
    yield "## Other classes and functions"
    for topic, modules in PUBLIC.items():
        rows = []
        for module, names in modules.items():
            path = f"lit_mssm.{module}".rstrip(".")
            home = plots if module == "plots" else import_module(path)
            for name in names:
                thing = getattr(home, name)
                rows.append((call(name, thing), f"`{path}`", IN_BRIEF.get(name, summary(thing))))
        yield f"### {topic}\n\n{table('Name | In | Meaning', rows)}"
        if "models" in modules:
            yield from base_classes()


def base_classes() -> Iterator[str]:
    """What a subclass must define, and for the root what it may."""
    rows = []
    for kind in (getattr(models, name) for name in models.__all__):
        if inspect.isclass(kind) and issubclass(kind, StateSpaceModel):
            for name, member in vars(kind).items():
                optional = inspect.isfunction(member) and summary(member).startswith("Optional")
                if optional or name in kind.__abstractmethods__:
                    rows.append((f"`{kind.__name__}`", call(name, member), summary(member)))
    yield table("A subclass of | Defines | Which gives", rows)


def reference() -> str:
    parts = [INTRODUCTION, *commands(), SETTINGS, *setting_groups(Settings())]
    return "\n\n".join([*parts, *families(), *estimator(), *others()]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")

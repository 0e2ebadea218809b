"""Flags for the settings, and the settings that the flags and configs amount to."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, NoReturn, get_type_hints

import yaml
from jsonargparse import ArgumentParser, Namespace

from lit_mssm.errors import InputError
from lit_mssm.settings import (
    Settings,
    build,
    family_defaults,
    family_in,
    find_config,
    read_config,
    shipped_configs,
)
from lit_mssm.settings.checks import is_plain
from lit_mssm.settings.reading import ReadOptions

_NAME_LISTS = {"--model.shared", "--model.varying", "--model.membership", "--times"} | {
    f"--data.{name}"
    for name, hint in get_type_hints(ReadOptions).items()
    if hint in (list[str], list[str] | None)
}


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(f"{message}\n{self.prog} --help lists the options.")


def new_parser(verb: str, description: str) -> ArgumentParser:
    prog = f"lit-mssm {verb}"
    parser = _Parser(prog=prog, description=description, allow_abbrev=False, print_config=None)
    parser.add_argument(
        "--accept_changed_family",
        action="store_true",
        help="Use a saved run although its family's code has changed since the fit.",
    )
    return parser


def parse(parser: ArgumentParser, argv: list[str]) -> Namespace:
    """The verb's own flags with their defaults; `given` holds only the flags that were typed."""
    argv, deep = _without_deep_flags(_with_name_lists(argv))
    arguments = parser.parse_args(argv)
    given = parser.parse_args(argv, defaults=False).as_dict()
    if deep:
        given["trainer"] = given.get("trainer", {}) | deep
    arguments["given"] = [given]  # in a list, which the namespace leaves as it is
    return arguments


def _without_deep_flags(argv: list[str]) -> tuple[list[str], dict[str, Any]]:
    """Take out flags such as --trainer.logger.init_args.name, which jsonargparse would mix up."""
    others, deep, words = [], {}, iter(argv)
    for word in words:
        flag, has_value, value = word.partition("=")
        if not (flag.startswith("--trainer.") and flag.count(".") > 1):
            others.append(word)
            continue
        text = value if has_value else next(words, "--")
        if text.startswith("--") and not has_value:
            raise InputError(f"{flag} needs a value")
        try:
            read = yaml.safe_load(text)
        except yaml.YAMLError as error:
            raise InputError(f"cannot read the value of {flag}: {error}") from error
        deep[flag.removeprefix("--trainer.")] = read if is_plain(read) else text  # a date is a name
    return others, deep


def _with_name_lists(argv: list[str]) -> list[str]:
    """Turn `--data.values a b`, `a,b` and `[a,b]` into a list of text, even if it is `007`."""
    words: list[str] = []
    names: list[str] | None = None
    for word in [*argv, "--"]:
        if word.startswith("--"):
            if names is not None:
                words[-1] += "=" + json.dumps(names)
            flag, has_value, value = word.partition("=")
            names = None if flag not in _NAME_LISTS else _split(value) if has_value else []
            words.append(word if names is None else flag)
        elif names is None:
            words.append(word)
        else:
            names += _split(word)
    return words[:-1]


def _split(word: str) -> list[str]:
    if word.startswith("[") and word.endswith("]"):
        try:
            return [str(name) for name in json.loads(word, parse_int=str, parse_float=str)]
        except ValueError:
            word = word[1:-1]
    return [name.strip().strip("'") for name in word.split(",")]


def add_settings(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        action="append",
        help=f"A YAML file of settings, or one of {', '.join(shipped_configs())}. Later configs "
        "override earlier ones, and flags override them all.",
    )
    parser.add_argument("--print_config", action="store_true", help="Show every setting and exit.")
    parser.add_class_arguments(Settings)


def settings_from(arguments: Namespace) -> Settings:
    """Prints them and exits if that was asked for."""
    given, contents = arguments.given[0], []
    for name in arguments.config or []:
        path = find_config(name)
        contents.append((name, read_config(path)))
        _anchor_family(contents[-1][1], path.parent)
    # Without a config, a built-in family brings its own, less the simulation. So does auto with
    # configs that name no family.
    family = given.get("model", {}).get("family", Settings().model.family)
    is_named = any(family_in(content) for _, content in contents)
    is_bare = is_named or (contents and family != "auto")
    settings = Settings() if is_bare else family_defaults(family)
    for name, content in contents:
        try:
            settings = settings.updated(content)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
    groups = asdict(settings)
    flags = {name: value for name, value in given.items() if name in groups}
    settings = settings.updated(flags)
    # Each task of a job array gets the --overwrite that was meant for its --plan.
    if given.get("out") and (not given.get("overwrite") or given.get("cell") is not None):
        from lit_mssm.results.folder import as_begun  # NumPy takes a while to load

        settings = as_begun(settings, Path(given["out"]).expanduser())
    if arguments.print_config:
        print(settings.to_yaml(), end="")
        raise SystemExit(0)
    return settings


def _anchor_family(content: dict[str, Any], folder: Path) -> None:
    """A family's file may be named relative to the config that names it."""
    model = content.get("model")
    file, _, name = str(model.get("family", "") if isinstance(model, dict) else "").rpartition(":")
    if isinstance(model, dict) and file.endswith(".py") and (folder / file).is_file():
        model["family"] = f"{(folder / file).resolve()}:{name}"


def add_run(parser: ArgumentParser, required: bool = True) -> None:
    parser.add_argument("--run", type=str, required=required, help="A finished run folder.")
    add_family(parser)


def add_family(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--family",
        type=str,
        help="For a run of a custom family: its file.py:ClassName. This runs that file.",
    )


def add_reading(parser: ArgumentParser) -> None:
    parser.add_class_arguments(ReadOptions, "data")


def reading_from(arguments: Namespace) -> ReadOptions:
    return build(ReadOptions, arguments.given[0].get("data", {}), "data.")

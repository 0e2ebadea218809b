"""The user's own loggers and callbacks, given as objects or by `class_path`."""

import math
import re
from typing import Any, TypeVar

import torch
from jsonargparse import ArgumentParser
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import Logger

from lit_mssm.errors import InputError

Kind = TypeVar("Kind")


def loggers_from(given: Any) -> list[Logger]:
    """True and False speak only of our own logger."""
    return [] if isinstance(given, bool) else _objects(given, Logger, "logger")  # type: ignore[type-abstract]


def callbacks_from(given: Any) -> list[Callback]:
    callbacks = _objects(given, Callback, "callbacks")
    for callback in callbacks:
        if isinstance(callback, EarlyStopping):
            # With the best score of an earlier fit, it would end the next restart at once.
            callback.wait_count = callback.stopped_epoch = 0
            callback.best_score = torch.tensor(math.inf if callback.mode == "min" else -math.inf)
    return callbacks


def _objects(given: Any, kind: type[Kind], name: str) -> list[Kind]:
    entries = given if isinstance(given, list | tuple) else [given]
    return [entry if isinstance(entry, kind) else _built(entry, kind, name) for entry in entries]


def _built(entry: Any, kind: type[Kind], name: str) -> Kind:
    """As LightningCLI builds it. Nothing else imports a `class_path`, so only a fit does."""
    path = entry.get("class_path") if isinstance(entry, dict) else entry
    if not isinstance(path, str):
        found = f"the keys {', '.join(map(str, entry))}" if isinstance(entry, dict) else repr(entry)
        raise InputError(
            f"trainer.{name} takes a Lightning {kind.__name__}, or its class_path and init_args; "
            f"got {found}"
        )
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument(f"--{name}", type=kind)
    try:
        return parser.instantiate(parser.parse_object({name: entry}))[name]
    except Exception as error:  # the class's own code may raise anything
        # A sweep keeps this message in its report, so it must not quote a key.
        cause = str(error)
        for text in sorted(_texts(entry) - {path}, key=len, reverse=True):
            cause = re.sub(rf"(?<!\w){re.escape(text)}(?!\w)", "...", cause)
        raise InputError(f"trainer.{name}: cannot build {path}: {cause}") from None


def _texts(value: Any) -> set[str]:
    """Return the texts among nested arguments."""
    if isinstance(value, dict | list):
        return set().union(*map(_texts, value.values() if isinstance(value, dict) else value))
    return {value} if isinstance(value, str) and value else set()

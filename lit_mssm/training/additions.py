"""The user's own loggers and callbacks, given as objects or by `class_path`."""

import math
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
    if not isinstance(entry, str) and not (isinstance(entry, dict) and "class_path" in entry):
        raise InputError(
            f"trainer.{name} takes a Lightning {kind.__name__}, or its class_path and init_args; "
            f"got {entry!r}"
        )
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument(f"--{name}", type=kind)
    try:
        parsed = parser.parse_object({name: entry})
        return getattr(parser, "instantiate", parser.instantiate_classes)(parsed)[name]
    except Exception as error:  # the class's own code may raise anything
        raise InputError(f"trainer.{name}: cannot build {entry!r}: {error}") from error

"""Build Lightning's Trainer from the settings."""

import inspect
import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment

from lit_mssm.errors import FitWarning, InputError
from lit_mssm.launch import started_by_srun
from lit_mssm.training.checkpoints import SaveAndStop, WholeFileIO

# These would break the stages, or the promise that a resumed run equals an unbroken one.
_MANAGED = {
    "accumulate_grad_batches": "use training.batch_size",
    "callbacks": "the stages' callbacks are set under training",
    "default_root_dir": "use --out",
    "gradient_clip_val": "use training.gradient_clip",
    "max_steps": "use trainer.max_epochs",
    "precision": "each family sets its own",
}


def build_trainer(
    options: Mapping[str, Any], n_epochs: int, callbacks: list[Callback], folder: Path | None = None
) -> Trainer:
    """Without a folder, the trainer writes nothing."""
    options = {name: value for name, value in options.items() if value is not None}
    for name, value in options.items():
        if name in _MANAGED and (name, value) not in (("precision", "32-true"), ("precision", 32)):
            raise InputError(f"trainer.{name} cannot be set: {_MANAGED[name]}")
        if name not in inspect.signature(Trainer).parameters:
            raise InputError(f"unknown setting trainer.{name}; see Lightning's Trainer")
    if folder is not None and options.get("enable_checkpointing", True):
        callbacks = [*callbacks, SaveAndStop(folder)]
    logged = folder is not None and options.get("logger", True)
    fixed = {
        "max_epochs": n_epochs,
        "callbacks": callbacks,
        "default_root_dir": folder,
        "logger": logged
        and TensorBoardLogger(str(folder), "tensorboard", "", default_hp_metric=False),
        "enable_checkpointing": any(isinstance(callback, SaveAndStop) for callback in callbacks),
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "use_distributed_sampler": False,
        "plugins": [WholeFileIO(), *_environment()],
    }
    try:
        return Trainer(**(_default_hardware() | options | fixed))
    except Exception as error:  # Lightning raises several types for a setting that it refuses
        raise InputError(f"trainer: {error}") from error


def launch_ranks(options: Mapping[str, Any]) -> torch.device:
    """Start or join the ranks for work that needs no training loop; this rank's device."""
    if unknown := set(options) - {"accelerator", "devices", "num_nodes", "strategy"}:
        raise InputError(f"trainer.{unknown.pop()} has no effect outside a fit")
    with quiet_libraries():
        try:
            fabric = Fabric(**(_default_hardware() | dict(options)), plugins=_environment())
        except Exception as error:  # as in `build_trainer`
            raise InputError(f"trainer: {error}") from error
        fabric.launch()
    return fabric.device


def _default_hardware() -> dict[str, Any]:
    # Not "auto": Apple's GPUs lack double precision, which most families need.
    return {"accelerator": "cuda" if torch.cuda.is_available() else "cpu", "devices": 1}


def _environment() -> list[Any]:
    """SLURM gives the ranks only when it has started several tasks; the scripts do the requeueing."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return []
    if started_by_srun():
        return [SLURMEnvironment(auto_requeue=False)]
    return [LightningEnvironment()]


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Silence Lightning's tips and notices for the block, and leave its settings as they were."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            for library in ("lightning", "torchmetrics", "torch.utils", "torch.distributed"):
                warnings.filterwarnings("ignore", module=library)
            warnings.simplefilter("default", FitWarning)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

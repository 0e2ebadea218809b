"""Build Lightning's Trainer from the settings, start its ranks, and run it."""

import inspect
import logging
import math
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar, Timer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import FitWarning, InputError, Interrupted
from lit_mssm.runtime.devices import placed_by_size
from lit_mssm.runtime.launch import HOW_TO_RUN_ALONE, external_ranks
from lit_mssm.runtime.signals import deferred_stop
from lit_mssm.settings import Settings
from lit_mssm.training.additions import callbacks_from, loggers_from
from lit_mssm.training.checkpoints import SaveAndStop, WholeFileIO
from lit_mssm.training.ranks import SrunStep, has_own_gpu, meet

# These would break the stages, or the promise that a resumed run equals an unbroken one.
_MANAGED = {
    "accumulate_grad_batches": "use training.batch_size",
    "default_root_dir": "use --out",
    "gradient_clip_val": "use training.gradient_clip",
    "max_steps": "use trainer.max_epochs",
    "plugins": "the cluster is detected from the environment",
    "precision": "each family sets its own",
}
# The others shard the model, or train in a child process and leave the result there.
_STRATEGIES = ("auto", "ddp", "ddp_find_unused_parameters_false", "ddp_find_unused_parameters_true")


def placed(settings: Settings, series: SeriesSet) -> dict[str, Any]:
    """Return the Trainer's arguments for a fit of these series. A small one takes the CPU."""
    has_lstm = settings.guide.encoder != "conv"
    return placed_by_size(settings.trainer, int(series.lengths.sum()), has_lstm)


def build_trainer(
    options: Mapping[str, Any], n_epochs: int, callbacks: list[Callback], folder: Path | None = None
) -> Trainer:
    """Without a folder, only the user's own loggers and callbacks write anything."""
    options = {name: value for name, value in options.items() if value is not None}
    for name, value in options.items():
        if name in _MANAGED and (name, value) not in (("precision", "32-true"), ("precision", 32)):
            raise InputError(f"trainer.{name} cannot be set: {_MANAGED[name]}")
        if name not in inspect.signature(Trainer).parameters:
            raise InputError(f"unknown setting trainer.{name}; see Lightning's Trainer")
    callbacks = [*callbacks, *callbacks_from(options.get("callbacks", []))]
    loggers = loggers_from(options.get("logger", True))
    if folder is not None and options.get("logger") is not False:
        # The suffix tells our logs from any others there.
        own: dict[str, Any] = {"default_hp_metric": False, "filename_suffix": ".lit_mssm"}
        loggers.append(TensorBoardLogger(str(folder), "tensorboard", "", **own))
    if folder is not None and options.get("enable_checkpointing", True):
        # Lightning's own limit would end the run as if it were done, and stay used up on resuming.
        with _refusals():
            limit = Timer(options.pop("max_time", None)).time_remaining()
        callbacks.append(SaveAndStop(folder, math.inf if limit is None else limit))
    fixed: dict[str, Any] = {
        "max_epochs": n_epochs,
        "callbacks": callbacks,
        # Under SLURM, Lightning would resume from any hpc_ckpt_* in the working directory.
        "default_root_dir": folder or "lightning_logs",
        "logger": loggers,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in callbacks),
        "enable_model_summary": False,
        "use_distributed_sampler": False,
    }
    with _refusals():
        trainer = Trainer(**(_placed(options, WholeFileIO()) | fixed))
    # Lightning's answer to SIGTERM saves nothing, exits with status 0, and can deadlock ranks.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer


def join_ranks(trainer: Trainer) -> None:
    """Start or join the other ranks ahead of `fit`, so that they can agree on what to resume."""
    if trainer.strategy.launcher is not None:
        with _refusals(ValueError):
            meet(trainer.strategy)


def train(
    trainer: Trainer,
    module: LightningModule,
    source: LightningDataModule,
    checkpoint: Path | None,
    run_id: str | None = None,
) -> None:
    """`Trainer.fit`. If there are checkpoints, a stop signal waits for the next one."""
    saver = next((c for c in trainer.checkpoint_callbacks if isinstance(c, SaveAndStop)), None)
    if saver is not None:
        saver.run_id = run_id
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    # Lightning takes a lone task's number under srun for its rank, and would mute its loggers.
    muting: Any = rank_zero_only
    rank, muting.rank = muting.rank, trainer.global_rank
    with deferred_stop(saver.stop) if saver else nullcontext() as stop:
        try:
            trainer.fit(module, datamodule=source, ckpt_path=checkpoint)
        except SystemExit as ending:
            if not isinstance(ending.__context__, KeyboardInterrupt):
                raise
            # Lightning turns Ctrl-C into an exit, and leaves the process deaf to the next one.
            signal.signal(signal.SIGINT, on_ctrl_c)
            raise KeyboardInterrupt from None
        except OSError as error:
            if trainer.logger is None or error.filename is not None:
                raise
            raise InputError(
                f"cannot write to {trainer.default_root_dir}: {error.strerror}"
            ) from error
        except (MisconfigurationException, RuntimeError) as error:
            # Such as a callback that monitors a metric which is not logged.
            if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping"):
                raise
            raise InputError(f"trainer: {error}") from error
        finally:
            muting.rank = rank
            # These would tie the module to the user's callbacks, and so to an estimator's pickle.
            for callback in trainer.callbacks:  # type: ignore[attr-defined]
                for name in ("log", "log_dict", "_trainer"):
                    if name in vars(callback):
                        setattr(callback, name, None)
    if stop is not None and stop.received:
        raise Interrupted(stop.received)


def launch_ranks(options: Mapping[str, Any]) -> torch.device:
    """Start or join the ranks for work that needs no training loop; this rank's device."""
    if unknown := set(options) - {"accelerator", "devices", "num_nodes", "strategy"}:
        raise InputError(f"trainer.{unknown.pop()} has no effect outside a fit")
    with quiet_libraries():
        with _refusals():
            fabric = Fabric(**_placed(options))
        if fabric.strategy.launcher is None:
            fabric.launch()
        else:
            with _refusals(ValueError):
                meet(fabric.strategy)
    return fabric.device


@contextmanager
def _refusals(kind: type[Exception] = Exception) -> Iterator[None]:
    """Lightning raises several types for a setting that it refuses."""
    try:
        yield
    except InputError:
        raise
    except kind as error:
        raise InputError(f"trainer: {error}") from error


def _with_hardware(options: Mapping[str, Any]) -> dict[str, Any]:
    """One device, or as many as srun or torchrun started ranks, unless `options` say otherwise."""
    ranks = external_ranks()
    full = {"devices": 1, **ranks, **options}
    if full.get("accelerator", "auto") == "auto":
        # Not Lightning's choice: Apple's GPUs lack double precision, which most families need.
        full["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    if full.get("strategy", "auto") not in _STRATEGIES:
        raise ValueError(f"the strategy must be auto or ddp, got {full['strategy']!r}")
    for name, started in ranks.items():
        if full[name] in ("auto", -1):
            full[name] = started
        elif isinstance(full[name], int) and full[name] != started:
            mismatch = f"{name} is {full[name]}, but the job was started with {started}"
            raise ValueError(f"{mismatch}. {HOW_TO_RUN_ALONE}")
    return full


def _placed(options: Mapping[str, Any], *plugins: Any) -> dict[str, Any]:
    """With the hardware and the cluster: SLURM gives the ranks only if it started several tasks."""
    full = _with_hardware(options)
    if not external_ranks():
        return full | {"plugins": [*plugins, LightningEnvironment()]}
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return full | {"plugins": list(plugins)}
    step = SrunStep(own_device=full["accelerator"] in ("cuda", "gpu") and has_own_gpu())
    if step.own_device:
        full |= {"devices": 1, "num_nodes": step.world_size()}
    return full | {"plugins": [*plugins, step]}


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Silence Lightning's tips and notices for the block, and leave its settings as they were."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels, on_thread_error = [logger.level for logger in loggers], threading.excepthook

    def unless_logging(failure: Any) -> None:
        # TensorBoard's thread hands a full disk's error to the next call, which reports it.
        if not type(failure.thread).__module__.startswith("tensorboard"):
            on_thread_error(failure)

    try:
        threading.excepthook = unless_logging
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            for library in ("lightning", "torchmetrics", "torch.utils", "torch.distributed"):
                warnings.filterwarnings("ignore", module=library)
            warnings.simplefilter("default", FitWarning)
            yield
    finally:
        threading.excepthook = on_thread_error
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

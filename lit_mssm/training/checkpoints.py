"""Checkpoints that survive a kill: written whole, kept in pairs, and read as data only."""

import io
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import CheckpointIO
from tensorboard.compat.proto.event_pb2 import Event, SessionLog

from lit_mssm.errors import FitWarning, Interrupted
from lit_mssm.runtime.files import write_bytes
from lit_mssm.runtime.signals import StopRequest

SECONDS_BETWEEN = 2.0
N_KEPT = 2


class WholeFileIO(CheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_bytes(path, buffer.getvalue())

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return torch.load(Path(path), map_location="cpu", weights_only=True)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _checkpoints(folder: Path) -> list[Path]:
    return sorted(folder.glob("epoch-*.ckpt"), reverse=True)


def latest_checkpoint(folder: Path) -> Path | None:
    """The newest one that is whole."""
    for path in _checkpoints(folder):
        try:
            with zipfile.ZipFile(path) as archive:
                whole = archive.testzip() is None
            if whole and "refinement" in WholeFileIO().load_checkpoint(path):
                return path.resolve()
        except Exception:  # a damaged archive or pickle fails in many ways
            pass
        warnings.warn(f"{path} is damaged and was passed over", FitWarning, stacklevel=2)
    return None


class SaveAndStop(Checkpoint):
    """Saves after an epoch when a few seconds have passed, or when any rank has `stop` raised.

    The TensorBoard log is kept in step: it ends with each epoch once, however often the run died.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.saved_at = time.monotonic()
        self.stop = StopRequest()

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if log := _log_writer(trainer):
            # Readers then drop what a killed run had logged after its last checkpoint.
            restart = Event(session_log=SessionLog(status=SessionLog.START))
            log.file_writer.add_event(restart, trainer.current_epoch)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        due = last or time.monotonic() - self.saved_at > SECONDS_BETWEEN
        wishes = torch.tensor([due, self.stop.received], dtype=torch.long, device=module.device)
        save, stop = trainer.strategy.all_gather(wishes).reshape(-1, 2).amax(0).tolist()
        if save or stop:
            self._save(trainer)
        if stop:
            raise Interrupted(stop)

    def _save(self, trainer: Trainer) -> None:
        path = self.folder / f"epoch-{trainer.current_epoch:06d}.ckpt"
        if log := _log_writer(trainer):
            log.flush()
        trainer.save_checkpoint(path, weights_only=False)
        if trainer.is_global_zero:
            earlier = [other for other in _checkpoints(self.folder) if other < path]
            for other in set(_checkpoints(self.folder)) - {path, *earlier[: N_KEPT - 1]}:
                other.unlink()
        self.saved_at = time.monotonic()

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Record the start of the next epoch, so that a resume neither skips nor repeats a hook."""
        loop = checkpoint["loops"]["fit_loop"]
        for counts in loop["epoch_progress"].values():
            counts.update(dict.fromkeys(counts, trainer.current_epoch + 1))
        batches = loop["epoch_loop.batch_progress"]
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)


def _log_writer(trainer: Trainer) -> Any:
    logger = trainer.logger
    writes = trainer.is_global_zero
    return logger.experiment if writes and isinstance(logger, TensorBoardLogger) else None

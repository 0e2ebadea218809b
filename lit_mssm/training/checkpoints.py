"""Checkpoints that survive a kill: written whole, kept in pairs, and read as data only."""

import io
import math
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from tensorboard.compat.proto.event_pb2 import Event, SessionLog

from lit_mssm.errors import FitWarning, InputError, Interrupted
from lit_mssm.runtime.files import write_bytes
from lit_mssm.runtime.signals import OutOfTime, StopRequest

SECONDS_BETWEEN = 2.0
N_KEPT = 2


class WholeFileIO(TorchCheckpointIO):
    """Writes atomically, and never unpickles more than tensors and plain values.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     WholeFileIO().save_checkpoint({"epoch": 3}, f"{folder}/last.ckpt")
    ...     WholeFileIO().load_checkpoint(f"{folder}/last.ckpt")
    {'epoch': 3}
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if "://" in str(path):  # a user's ModelCheckpoint may write to a bucket
            super().save_checkpoint(checkpoint, path, storage_options)
        else:
            write_bytes(path, _serialized(checkpoint))

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return torch.load(Path(path), map_location="cpu", weights_only=True)


def _serialized(content: Any) -> bytes:
    buffer = io.BytesIO()
    torch.save(content, buffer)
    return buffer.getvalue()


def _checkpoints(folder: Path) -> list[Path]:
    return sorted(folder.glob("epoch-" + "[0-9]" * 6 + ".ckpt"), reverse=True)


def latest_checkpoint(folder: Path, run_id: str | None = None) -> Path | None:
    """Return the newest checkpoint that is whole. It must be of the run with this id."""
    for path in _checkpoints(folder):
        try:
            with zipfile.ZipFile(path) as archive:
                whole = archive.testzip() is None
            content = WholeFileIO().load_checkpoint(path) if whole else {}
        except Exception:  # a damaged archive or pickle fails in many ways
            content = {}
        if not isinstance(content, dict) or "refinement" not in content:
            warnings.warn(f"{path} is damaged and was passed over", FitWarning, stacklevel=2)
        elif content.get("run_id") != run_id:
            raise InputError(f"{path} is another run's checkpoint. Move it out of the folder.")
        else:
            return path.resolve()
    return None


class SaveAndStop(Checkpoint):
    """Saves after an epoch when a few seconds have passed, or when any rank wants to stop.

    A rank wants to when it has `stop` raised, or has trained for `max_seconds` in this attempt.
    The TensorBoard log is kept in step: it ends with each epoch once, however often the run died.

    >>> SaveAndStop(Path("runs/first"), max_seconds=3600).stop
    StopRequest(received=0)
    """

    def __init__(self, folder: Path, max_seconds: float = math.inf) -> None:
        self.folder, self.max_seconds = folder, max_seconds
        self.began_at = self.saved_at = time.monotonic()
        self.stop = StopRequest()
        self.run_id: str | None = None  # of the folder's manifest
        self.saving = False  # as opposed to a ModelCheckpoint of the user's
        self.ended = False  # so that a run which a callback has ended does not train on, resumed

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.began_at = time.monotonic()
        trainer.should_stop |= self.ended
        if log := self._log_writer(trainer):
            # Readers then drop what a killed run had logged after its last checkpoint.
            restart = Event(session_log=SessionLog(status=SessionLog.START))
            log.file_writer.add_event(restart, trainer.current_epoch)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        now, self.ended = time.monotonic(), trainer.should_stop
        last = self.ended or trainer.current_epoch + 1 == trainer.max_epochs
        due = last or now - self.saved_at > SECONDS_BETWEEN
        late = not last and now - self.began_at >= self.max_seconds
        wishes = torch.tensor([due, self.stop.received, late], device=module.device).long()
        save, stop, late = trainer.strategy.all_gather(wishes).reshape(-1, 3).amax(0).tolist()
        if save or stop or late:
            self._save(trainer)
        if stop or late:
            raise Interrupted(stop) if stop else OutOfTime()

    def _save(self, trainer: Trainer) -> None:
        path = self.folder / f"epoch-{trainer.current_epoch:06d}.ckpt"
        # Lightning would log this epoch only after the hook, which a stop or a kill forestalls.
        trainer._logger_connector.on_epoch_end()
        trainer._logger_connector.update_train_epoch_metrics()
        if log := self._log_writer(trainer):
            log.flush()
        self.saving = True
        trainer.save_checkpoint(path, weights_only=False)
        self.saving = False
        if trainer.is_global_zero:
            earlier = [other for other in _checkpoints(self.folder) if other < path]
            for other in set(_checkpoints(self.folder)) - {path, *earlier[: N_KEPT - 1]}:
                other.unlink()
        self.saved_at = time.monotonic()

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """One callback's state that is not data would make the whole checkpoint unreadable."""
        checkpoint["run_id"] = self.run_id
        for name, state in list(checkpoint["callbacks"].items()) if self.saving else ():
            try:
                torch.load(io.BytesIO(_serialized(state)), map_location="cpu", weights_only=True)
            except Exception:  # pickling fails in many ways
                del checkpoint["callbacks"][name]
                warnings.warn(
                    f"The state of the callback {name} is not tensors and plain values, so a "
                    "resumed run will not restore it.",
                    FitWarning,
                    stacklevel=1,
                )

    def state_dict(self) -> dict[str, Any]:
        return {"ended": self.ended}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.ended = state_dict["ended"]

    def _log_writer(self, trainer: Trainer) -> Any:
        for logger in trainer.loggers if trainer.is_global_zero else ():
            if isinstance(logger, TensorBoardLogger) and logger.save_dir == str(self.folder):
                return logger.experiment
        return None

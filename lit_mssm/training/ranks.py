"""Where this process stands among the ranks, and how it meets the others."""

import os
import sys
import threading
import time
from datetime import timedelta
from typing import Any

import torch
from lightning.pytorch.plugins.environments import SLURMEnvironment
from torch.distributed import DistError, TCPStore

from lit_mssm.errors import InputError
from lit_mssm.runtime.launch import (
    HOW_TO_RUN_ALONE,
    LAUNCHER_VARIABLE,
    external_ranks,
    started_by_srun,
)

PATIENCE_VARIABLE = "LIT_MSSM_JOIN_SECONDS"


def has_own_gpu() -> bool:
    """Whether srun shows this task one GPU only, as it does with --gpus-per-task=1."""
    return started_by_srun() and torch.cuda.device_count() == 1


class SrunStep(SLURMEnvironment):
    """The ranks of one `srun`. Lightning's own class describes the whole job, of which it is part.

    With `own_device`, each task counts as a node with one device.

    >>> SrunStep(own_device=True).local_rank()
    0
    """

    def __init__(self, own_device: bool = False) -> None:
        super().__init__(auto_requeue=False)  # our scripts requeue
        self.own_device = own_device

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST")
        if nodes is None or "MASTER_ADDR" in os.environ:
            return super().main_address
        return self.resolve_root_node_address(nodes)

    def world_size(self) -> int:
        return int(os.environ["SLURM_STEP_NUM_TASKS"])

    def local_rank(self) -> int:
        return 0 if self.own_device else super().local_rank()

    def node_rank(self) -> int:
        return self.global_rank() if self.own_device else super().node_rank()

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        if not self.own_device and num_devices != (started := external_ranks()["devices"]):
            raise ValueError(f"devices names {num_devices}, but the job was started with {started}")

    @staticmethod
    def _validate_srun_variables() -> None:
        """--ntasks serves as well as --ntasks-per-node."""


def meet(strategy: Any) -> None:
    """Start or join the ranks of a Trainer's or a Fabric's strategy."""
    environment = strategy.cluster_environment
    # Ranks that start together differ by their imports; ours start late, and then read the data.
    together = environment.creates_processes_externally and LAUNCHER_VARIABLE not in os.environ
    if not environment.creates_processes_externally:
        os.environ[LAUNCHER_VARIABLE] = str(os.getpid())
    patience = os.environ.get(PATIENCE_VARIABLE, "120" if together else "1800")
    if not patience.isdecimal():
        raise InputError(f"{PATIENCE_VARIABLE} must be a whole number, got {patience!r}")

    def join() -> None:
        met = torch.distributed.is_initialized()
        store = None if met else _roll_call(environment, int(patience))
        if store is not None and strategy.root_device.type == "cuda":
            _check_own_gpu(store, environment, strategy.root_device)
        strategy.setup_environment()
        del store  # only now: torch's own store shares its server

    strategy.launcher.launch(join)


def _check_own_gpu(store: TCPStore, environment: Any, device: torch.device) -> None:
    """Stop if two ranks have the same GPU. NCCL would only say that it has lost contact."""
    n_ranks, facts = environment.world_size(), torch.cuda.get_device_properties(device)
    store.set(f"lit_mssm/gpu/{environment.global_rank()}", str(facts.uuid))
    gpus = [store.get(f"lit_mssm/gpu/{rank}") for rank in range(n_ranks)]
    if len(set(gpus)) == n_ranks:
        return
    # The first rank serves the store, so it waits until all have read it.
    store.set(f"lit_mssm/told/{environment.global_rank()}", "yes")
    if environment.global_rank() == 0:
        store.wait([f"lit_mssm/told/{rank}" for rank in range(n_ranks)])
    second = next(rank for rank, gpu in enumerate(gpus) if gpu in gpus[:rank])
    error = InputError(
        f"ranks {gpus.index(gpus[second])} and {second} are on the same GPU ({facts.name}), which "
        "NCCL does not allow. Start one rank for each GPU, or add --trainer.accelerator cpu."
    )
    error.on_every_rank = True
    raise error


def _roll_call(environment: Any, patience: float, quiet_seconds: float = 15.0) -> TCPStore:
    """Wait until every rank has come. torch would wait for half an hour, without a word."""
    rank, n_ranks = environment.global_rank(), environment.world_size()
    host, port = environment.main_address, environment.main_port
    absent = [0] if rank else list(range(1, n_ranks))

    def whom() -> str:
        more = f" and {len(absent) - 8} more" if len(absent) > 8 else ""
        listed = ", ".join(map(str, absent[:8]))
        return f"rank{'s' * (len(absent) > 1)} {listed}{more} of {n_ranks} at {host}:{port}"

    def tell() -> None:
        print(f"Rank {rank} is waiting for {whom()}.", file=sys.stderr, flush=True)

    deadline = time.monotonic() + patience
    notice = threading.Timer(min(quiet_seconds, patience / 2), tell)
    notice.start()
    try:
        serves = rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
        store = TCPStore(
            host,
            port,
            is_master=serves,
            timeout=timedelta(seconds=patience),
            wait_for_workers=False,
            multi_tenant=True,
        )
        store.set(f"lit_mssm/{rank}", "here")
        while time.monotonic() < deadline:
            absent = [other for other in range(n_ranks) if not store.check([f"lit_mssm/{other}"])]
            if not absent:
                return store
            time.sleep(0.05)
    except DistError as error:
        if rank == 0:
            detail = str(error).partition("\n")[0]
            raise InputError(f"cannot use {host}:{port} ({detail}); set MASTER_PORT") from error
    finally:
        notice.cancel()
    raise InputError(
        f"rank {rank} gave up waiting for {whom()}. Every rank must run the same command; if they "
        f"are only slow to start, raise {PATIENCE_VARIABLE} from {patience}. {HOW_TO_RUN_ALONE}"
    )

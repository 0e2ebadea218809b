"""What needs a real GPU. `test_pretend_gpu.py` and `kernels/test_triton.py` do without one."""

import os
import subprocess
import sys
from pathlib import Path

from processes import PATIENCE, TINY, free_port, needs_gpu, pytest_apart, srun_task

pytestmark = needs_gpu


def test_whole_fits():
    assert " passed" in pytest_apart(Path(__file__).with_name("on_gpu.py"), "cuda")


def test_two_ranks_on_one_gpu_are_told_so(tmp_path):
    port, gpu = free_port(), os.environ["LIT_MSSM_TEST_GPUS"].partition(",")[0]
    command = [sys.executable, "-m", "lit_mssm", "fit", f"--config={TINY}", f"--out={tmp_path}"]
    ranks = [
        subprocess.Popen(
            [*command, "--trainer.accelerator=cuda"],
            env=os.environ | {"CUDA_VISIBLE_DEVICES": gpu} | {k: str(v) for k, v in task.items()},
            stderr=subprocess.PIPE,
            text=True,
        )
        for task in (srun_task(0, port), srun_task(1, port))
    ]
    errors = [rank.communicate(timeout=PATIENCE)[1] for rank in ranks]
    assert [rank.returncode for rank in ranks] == [1, 1]
    assert "ranks 0 and 1 are on the same GPU" in errors[0]

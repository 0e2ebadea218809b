"""What needs a real GPU. `test_pretend_gpu.py` and `kernels/test_triton.py` do without one."""

from pathlib import Path

from processes import needs_gpu, pytest_apart

pytestmark = needs_gpu


def test_whole_fits():
    assert " passed" in pytest_apart(Path(__file__).with_name("on_gpu.py"), "cuda")

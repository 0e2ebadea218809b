import os

import pytest

# The tests are small and run side by side, so more threads would only wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# They are about the CPU, and some start several ranks. `test_gpu.py` and `test_triton.py` give the
# GPUs back to processes of their own.
os.environ.setdefault("LIT_MSSM_TEST_GPUS", os.environ.get("CUDA_VISIBLE_DEVICES", "0"))
if "LIT_MSSM_TEST_DEVICE" not in os.environ:
    os.environ["CUDA_VISIBLE_DEVICES"] = ""


@pytest.fixture(params=["torch", "compiled"])
def either_loop(request, monkeypatch):
    """Filters and smoothers of any size take that loop."""
    from lit_mssm.inference.smc import compiled
    from lit_mssm.kernels import scans

    for module in compiled, scans:
        monkeypatch.setattr(module, "repays", lambda *_: request.param == "compiled")
    return request.param


def pytest_ignore_collect(collection_path):
    """The search for doctests would import every helper, and some need a process of their own."""
    is_helper = collection_path.suffix == ".py" and not collection_path.name.startswith("test_")
    return is_helper or None

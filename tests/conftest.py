import os

import pytest

# The tests are small and run side by side, so more threads would only wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(params=["torch", "compiled"])
def either_loop(request, monkeypatch):
    """Filters and smoothers of any size take that loop."""
    from lit_mssm.inference.smc import compiled

    monkeypatch.setattr(compiled, "repays", lambda batch, _: request.param == "compiled")


def pytest_ignore_collect(collection_path):
    """The search for doctests would import every helper, and some need a process of their own."""
    is_helper = collection_path.suffix == ".py" and not collection_path.name.startswith("test_")
    return is_helper or None

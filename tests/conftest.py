import os

# The tests are small and run side by side, so more threads would only wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_ignore_collect(collection_path):
    """The search for doctests would import every helper, and some need a process of their own."""
    is_helper = collection_path.suffix == ".py" and not collection_path.name.startswith("test_")
    return is_helper or None

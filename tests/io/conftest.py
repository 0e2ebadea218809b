import pytest

from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_series


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file and read it as series."""

    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(ReadOptions(str(path), **options))

    return read

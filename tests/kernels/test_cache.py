"""Machine code on disk: private to the user, and never loaded if it is damaged."""

import os
import stat

import pytest
import torch

from lit_mssm.kernels.cpu import machine_code, particles
from lit_mssm.kernels.scans import stepwise


@pytest.fixture
def n_compiled(monkeypatch, tmp_path):
    """Return a function that runs a loop as a new process would, and counts what it compiled."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    calls, plain = [], machine_code._compiled
    monkeypatch.setattr(machine_code, "_compiled", lambda text: calls.append(1) or plain(text))

    def run(factor=0.3):
        calls.clear()
        monkeypatch.setattr(machine_code, "_libraries", {})
        machine_code._linker.cache_clear()
        x = torch.linspace(0, 1, 3000)[None]
        found = stepwise()(lambda x: (factor * x).exp()).compiled(x)
        torch.testing.assert_close(found, (factor * x).exp())
        return len(calls)

    return run


def test_code_is_compiled_once_whatever_the_models_constants(n_compiled):
    assert [n_compiled(), n_compiled(), n_compiled(factor=0.7)] == [1, 0, 0]


@pytest.mark.parametrize(
    "damage",
    [lambda code: b"", lambda code: code[:-100], lambda code: code[:200] + bytes(99) + code[299:]],
    ids=["empty", "cut short", "overwritten"],
)
def test_a_damaged_file_is_compiled_again(n_compiled, tmp_path, damage):
    n_compiled()
    (kept,) = (tmp_path / "lit_mssm" / "kernels").iterdir()
    kept.write_bytes(damage(kept.read_bytes()))
    assert [n_compiled(), n_compiled()] == [1, 0]


@pytest.mark.skipif(os.name != "posix", reason="these permissions are POSIX's")
def test_a_folder_that_others_can_write_to_is_not_used(n_compiled, tmp_path):
    n_compiled()
    folder = tmp_path / "lit_mssm" / "kernels"
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    folder.chmod(0o777)
    assert n_compiled() == 1


def test_loops_are_compiled_without_a_cache_too(n_compiled, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert [n_compiled(), n_compiled()] == [1, 1]


def test_another_process_compiles_the_filters_loop_ahead(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(particles, "_compiling", {})
    particles.compile_ahead(torch.float32)
    assert particles._compiling[False].wait() == 0 and machine_code.cached("single")

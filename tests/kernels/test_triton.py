"""Triton's kernels: interpreted, compiled for an H100, and run on a GPU if there is one."""

from pathlib import Path

import pytest
import torch
from processes import needs_gpu, pytest_apart

from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.families.synthetic import simulate, true_mixture
from lit_mssm.inference.smc import compiled
from lit_mssm.inference.smc.backend import PROPOSALS
from lit_mssm.inference.smc.particle_filter import run_particles
from lit_mssm.kernels import scans
from lit_mssm.kernels.targets import SWITCH
from lit_mssm.models.validation import checked_batch
from lit_mssm.settings import Settings, find_config

triton = pytest.importorskip("triton")
CHECKS = Path(__file__).with_name("on_triton.py")


def test_the_interpreted_kernels_give_the_exact_answers():
    assert " passed" in pytest_apart(CHECKS, "cpu", TRITON_INTERPRET="1")


@needs_gpu
def test_the_kernels_give_the_exact_answers_on_a_gpu():
    assert " passed" in pytest_apart(CHECKS, "cuda")


@pytest.fixture
def binaries(monkeypatch, tmp_path):
    """Each kernel is compiled for sm_90 in place of its launch."""
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import mangle_type

    from lit_mssm.kernels.gpu import particles, scan

    found = []

    def launch(kernel, n_blocks, arguments, n_lanes):
        types = {n: mangle_type(x) if torch.is_tensor(x) else "i64" for n, x in arguments.items()}
        source = triton.compiler.ASTSource(
            kernel, types | {"N_LANES": "constexpr"}, {"N_LANES": n_lanes}
        )
        options = {"num_warps": max(n_lanes // 64, 1)}
        found.append(triton.compile(source, GPUTarget("cuda", 90, 32), options).asm["cubin"])

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(particles, "launch", launch)
    monkeypatch.setattr(scan, "launch", launch)
    return found


@pytest.mark.parametrize(("family", "name"), [("sir", "bootstrap"), ("sl", "defensive")])
def test_the_filter_and_the_backward_pass_compile_for_an_h100(family, name, binaries, monkeypatch):
    settings = Settings.from_file(find_config(family))
    small = {"sizes": [1] * len(settings.data.simulation.sizes), "length": 40}
    truth = true_mixture(settings := settings.updated({"data.simulation": small}))
    batch = checked_batch(truth.family, simulate(settings)[0])
    model = truth.requires_grad_(False).models(torch.arange(len(batch))[:, None])
    proposal = PROPOSALS[name].prepare(model, batch, 192)
    run, arguments = (
        run_particles(model, batch, 192, proposal),
        compiled.filter_arguments(model, batch, proposal),
    )
    monkeypatch.setenv(SWITCH, "triton")
    with unvalidated():
        program = compiled.traced_filter(arguments, proposal)
        compiled.filter_on(program, arguments, batch, proposal, 192, history=True)
    monkeypatch.setattr(scans.Loop, "_checked", scans.Loop._traced)
    run.paths(3, n_candidates=2)
    assert len(binaries) == 2 and all(binaries)


def test_a_recurrence_and_its_gradient_compile_for_an_h100(binaries, monkeypatch):
    monkeypatch.setenv(SWITCH, "triton")
    monkeypatch.setattr(scans.Loop, "_checked", scans.Loop._traced)
    step = scans.recurrence(1)(lambda x, a: [(a * x).lgamma().tanh() + x.erfc() % 0.3] * 2)
    gain = torch.ones(3, 1, requires_grad=True)
    step(torch.ones(3, 20).double()[:, :1], gain.expand(3, 20).double())[1].sum().backward()
    assert len(binaries) == 2 and all(binaries)

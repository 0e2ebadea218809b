"""What the releases saved, and what they said of it. See fixtures/freezing.py."""

import json
import shutil
from pathlib import Path
from zipfile import ZipFile

import numpy as np
from fixtures.freezing import outputs

from lit_mssm.results.manifest import Manifest, sha256

ARCHIVES = {n: Path(__file__).parent / "fixtures" / f"format_{n}.zip" for n in (1, 2)}


def expected(version: int) -> dict:
    with ZipFile(ARCHIVES[version]) as archive:
        return json.loads(archive.read("expected.json"))


def unpacked(folder: Path, version: int = 1) -> Path:
    shutil.unpack_archive(ARCHIVES[version], folder)
    return folder


def rewrite_model(folder, change=lambda header: None, **more):
    with np.load(folder / "model.npz") as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    change(header)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(folder / "model.npz", **arrays | more)
    reseal(folder)


def reseal(folder):
    """Have a run's manifest accept the files that a test has edited."""
    if manifest := Manifest.read(folder):
        manifest.files |= {
            name: sha256(folder / name) for name, old in manifest.files.items() if old
        }
        manifest.write(folder)


def assert_says_what_it_did(fit, expected, future_inputs=None):
    """Within Monte Carlo noise, so that filters and random streams remain free to change."""
    values = fit.model.mixture.values()
    for number, cluster in enumerate(fit.summary["clusters"]):
        assert cluster["params"].keys() == {name for name in values if "(" not in name}
        for name, saved in cluster["params"].items():
            np.testing.assert_allclose(values[name][number], saved, rtol=1e-4, atol=1e-6)
    for name, found in outputs(fit, 0, future_inputs).items():
        if name == "elbo" and not fit.model.guide_screens:
            continue  # such a guide is not used
        assert found.shape == np.shape(expected[name]["mean"])
        assert (np.isnan(found) == np.isnan(expected[name]["mean"])).all()
        distance = np.nanmean(np.square(found - expected[name]["mean"])) ** 0.5
        assert distance < 3 * expected[name]["noise"] + 1e-6, name

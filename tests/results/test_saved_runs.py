"""A damaged run is named as such, and opening a run executes none of its author's code."""

import os

import numpy as np
import pytest
import torch
from released import rewrite_model, unpacked

from lit_mssm.errors import FitWarning, InputError
from lit_mssm.results.storage import load_fit, load_model
from lit_mssm.training.checkpoints import latest_checkpoint


@pytest.fixture
def copied(tmp_path):
    return unpacked(tmp_path) / "finished" / "stuart_landau"


def test_a_later_version_is_named(copied):
    rewrite_model(copied, lambda header: header.update(format_version=99))
    with pytest.raises(InputError, match="format version 99.*upgrade"):
        load_model(copied)


@pytest.mark.parametrize("name", ["model.npz", "series.npz", "summary.json"])
def test_a_truncated_file_is_named(copied, name):
    (copied / name).write_bytes((copied / name).read_bytes()[:500])
    with pytest.raises(InputError, match=name):
        load_fit(copied)


def test_a_custom_family_is_imported_only_when_named(copied, tmp_path):
    (tmp_path / "theirs.py").write_text(
        "from lit_mssm.families.stuart_landau import StuartLandau as Theirs\n"
        "open(__file__ + '.ran', 'w').close()\n"
    )
    family = f"{tmp_path}/theirs.py:Theirs"
    rewrite_model(copied, lambda header: header["settings"]["model"].update(family=family))
    with pytest.raises(InputError, match="name it yourself"):
        load_fit(copied)
    assert not (tmp_path / "theirs.py.ran").exists()
    assert load_fit(copied, family).model.mixture.n_clusters == 3
    assert (tmp_path / "theirs.py.ran").exists()


class MakesAFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_pickles_are_not_run(copied, tmp_path):
    pickled = MakesAFolder(tmp_path / "ran")
    rewrite_model(copied, errors=np.array([pickled], dtype=object))
    with pytest.raises(InputError, match="model.npz"):
        load_model(copied)
    torch.save({"refinement": pickled}, copied / "epoch-000001.ckpt")
    with pytest.warns(FitWarning, match="passed over"):
        assert latest_checkpoint(copied) is None
    assert not (tmp_path / "ran").exists()

"""What the release saved, and what it said of it. See fixtures/make_released.py."""

import json
import shutil
from pathlib import Path
from zipfile import ZipFile

ARCHIVE = Path(__file__).parent / "fixtures" / "released.zip"
with ZipFile(ARCHIVE) as _archive:
    EXPECTED = json.loads(_archive.read("expected.json"))


def unpacked(folder: Path) -> Path:
    shutil.unpack_archive(ARCHIVE, folder)
    return folder

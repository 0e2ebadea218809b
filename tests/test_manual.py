"""The manual is true to the code: its reference is current, and its links and examples work."""

import json
import re
import runpy
import shlex
from pathlib import Path

import pandas as pd
import pytest

from lit_mssm.cli import main

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"


def text_of(page):
    return page.read_text(encoding="utf-8")


def test_the_reference_is_current():
    written = runpy.run_path(str(DOCS / "make_reference.py"))["reference"]()
    assert text_of(DOCS / "reference.md") == written, "run: python docs/make_reference.py"
    assert not re.search(r"\|  \|$", written, re.M), "something public has no description"


def examples(page):
    """The language and text of each block of code."""
    return re.findall(r"```(python|bash)\n(.*?)```", text_of(DOCS / page), re.S)


def run_examples(page):
    """Return the names that the page's code has defined."""
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        else:
            assert not any(main(shlex.split(line)[1:]) for line in code.splitlines())
    return names


def test_the_meters_example_reaches_its_conclusion(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples("meters.md")
    summary, scores = (
        json.loads(text_of(Path("runs/meters/summary.json"))),
        pd.read_csv("backtest.csv"),
    )
    peaks = [cluster["derived"]["season_peak"] for cluster in summary["clusters"]]
    assert summary["ari"] == 1 and peaks == pytest.approx([19, 7, 13], abs=0.2)
    assert pd.read_csv("tomorrow.csv").time[0] == "2024-04-01T00:00:00"
    assert scores.scaled_error.mean() < 0.8 * scores.naive_scaled_error.mean()
    assert 0.87 < scores.coverage.mean() < 0.93


def test_the_sensors_example_reaches_its_conclusion(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples("sensors.md")
    model, readings = names["model"], pd.read_csv("pumps.csv")
    faults = readings.groupby("sensor").fault.first()
    assert names["pumps"].cluster.equals(faults.map({"none": 0, "drift": 1, "cycle": 2}))
    assert model.converged_ and not model.result_.summary["warnings"]
    found = model.summary().set_index(["cluster", "parameter"]).estimate
    assert found[2, "period"] == pytest.approx(8, abs=0.5) and found[1, "rise"] > 2
    assert pd.isna(found[0, "period"]) and pd.isna(found[1, "period"])
    assert pd.read_csv("clusters.csv").cluster.tolist() == model.labels_.tolist()
    assert pd.read_csv("tomorrow.csv")["median"].between(45, 75).all()


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", without_code(page), re.M)
    texts = (re.sub(r"\]\(.*?\)", "", heading).lower() for heading in headings)
    return {re.sub(r"[^\w\- ]", "", text).replace(" ", "-") for text in texts}


def without_code(page):
    return re.sub(r"```.*?```", "", text_of(page), flags=re.S)


def test_every_link_leads_somewhere():
    broken = []
    for page in ROOT / "README.md", ROOT / "data/README.md", *DOCS.glob("*.md"):
        for link in re.findall(r"\]\((?!http)([^)\s]+)\)", without_code(page)):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert not broken

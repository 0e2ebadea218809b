"""Figures as SVG to set inside a page, whose text colour and font they take."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure


@contextmanager
def page_style() -> Iterator[None]:
    """Matplotlib's defaults for the block, whatever style the host program has chosen."""
    changed: Any = {
        name: default
        for name, default in dict.items(matplotlib.rcParamsDefault)
        if name not in ("backend", "backend_fallback", "interactive")
        and dict.get(matplotlib.rcParams, name) != default
    }
    # A fixed salt names the clip paths by their content, so that a report repeats exactly.
    with matplotlib.rc_context(changed | {"svg.fonttype": "none", "svg.hashsalt": "lit_mssm"}):
        yield


def inline_svg(figure: Figure) -> str:
    """Call within `page_style`, which keeps text as text."""
    file = io.StringIO()
    figure.savefig(file, format="svg", transparent=True)
    svg = file.getvalue()
    size = re.search(r'viewBox="[^"]*"', svg)
    assert size
    body = svg[svg.index("</defs>") + len("</defs>") :]
    return f"<svg {size[0]}>" + re.sub(r"<[^<>]+>", lambda tag: _adapted(tag[0]), body)


def _adapted(tag: str) -> str:
    """Matplotlib escapes < and > in text, so no text of the user's comes here."""
    if tag.startswith("<g id="):
        return "<g>"  # the same ids come in every figure
    if tag.startswith("<path"):
        tag = re.sub(r"(\.\d\d)\d+", r"\1", tag).replace(" \nL ", " ")
    return tag.replace("#000000", "currentColor")

"""Colours that show on a white page and on a dark one."""

GREY = "#8a8f98"
_CLUSTERS = (
    "#3b82d6",
    "#e8802a",
    "#2fa36b",
    "#dc5060",
    "#9a72d8",
    "#1fa9b8",
    "#d970b5",
    "#a9a52b",
    "#b07d5b",
    "#7088a8",
)


def color_of(cluster: int) -> str:
    return _CLUSTERS[cluster % len(_CLUSTERS)]

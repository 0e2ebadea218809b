"""How a file is to be read. Light to import: the command line's help is built from it."""

from dataclasses import dataclass, field


@dataclass
class ReadOptions:
    """Where the series are in a file.

    Attributes:
        path: Series to load. It replaces the simulation.
        values: The observed array or column(s). Default for .npz: y.
        id: The column(s) that name a series in a long table.
        time: The column(s) that hold the time in a long table.
        inputs: Exogenous array or column(s).
        label: True classes, used for the ARI and the confusion matrix only.
        missing: Your own marks for a missing value.
    """

    path: str | None = None
    values: list[str] = field(default_factory=list)
    id: list[str] = field(default_factory=list)
    time: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    label: str | None = None
    missing: list[str] = field(default_factory=list)

"""Save a fit to a folder and open it again.

The files hold arrays and JSON only. Opening them runs no code that they name: a family that is not
built in must be named again by whoever opens the run.
"""

from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lit_mssm.auto.forecasts.outlook import Outlook
from lit_mssm.data.clock import PER_SERIES, shared_fields
from lit_mssm.data.series import Clock, SeriesSet, TimeGrid
from lit_mssm.errors import InputError
from lit_mssm.families.code import code_digests
from lit_mssm.families.freedoms import family_for
from lit_mssm.families.registry import BUILT_IN, Family, find_family
from lit_mssm.inference.parameter_errors import ParameterErrors
from lit_mssm.inference.variational.elbo import build_guide
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.mixture import Mixture
from lit_mssm.results.archives import read_archive, write_archive
from lit_mssm.results.assignment import Assignment, clusters_of
from lit_mssm.results.estimates import cluster_summaries
from lit_mssm.results.family_changes import check_same_family
from lit_mssm.results.fit import Fit
from lit_mssm.results.fitted import FittedMixture
from lit_mssm.results.intervals import load_intervals
from lit_mssm.results.manifest import (
    ASSIGNMENTS,
    FORMAT_VERSION,
    HISTORY,
    MODEL,
    SCORES,
    SERIES,
    SUMMARY,
    Manifest,
)
from lit_mssm.results.migrations import current_series, current_typical_fit, make_room_for
from lit_mssm.results.opening import read_model
from lit_mssm.runtime.files import read_json, write_json
from lit_mssm.settings import Settings

_BLOCKS = (
    "row_values",
    "lengths",
    "row_inputs",
    "row_original",
    "row_times",
    "covariates",
    "row_sides",
    "outcomes",
)
_MODULES = ("mixture", "variational", "guide")
_SCORES = [item.name for item in fields(Assignment) if item.name not in ("ids", "left_out")]


def store_fit(fit: Fit, folder: Path) -> None:
    """Write the files that `load_fit` reads, but for the summary, and the tables of the series."""
    _save_model(fit.model, folder / MODEL)
    _save_series(fit.series, fit.assignment, folder / SERIES)
    fit.assignment.write(folder / ASSIGNMENTS)
    fit.assignment.write(folder / SCORES, memberships=False, scores=True)
    write_json(folder / HISTORY, fit.history)


def load_fit(folder: str | Path, family: Family | None = None) -> Fit:
    """Open a finished run folder. A custom family must be named."""
    folder = Path(folder)
    model = load_model(folder, family)
    for name in (SERIES, HISTORY, SUMMARY):
        if not (folder / name).is_file():
            raise InputError(f"{folder} is not a whole, finished run: it has no {name}")
    header, arrays = read_archive(folder / SERIES)
    try:
        arrays, grid = current_series(header, arrays), header.pop("grid")
        own: dict[str, Any] = {name: arrays[name] for name in PER_SERIES if name in arrays}
        grid = grid and TimeGrid(**grid, **own)
        header["left_out"] = tuple((row, name) for row, name in header.get("left_out", ()))
        header["transform"] = tuple(header.get("transform", ()))
        header |= {name: arrays[name] for name in _BLOCKS if name in arrays}
        header["covariate_names"] = tuple(header.get("covariate_names", ()))
        if clock := header.get("clock"):
            clock.pop("own_starts", None)
            header["clock"] = Clock(**clock, **own)
        series = SeriesSet(**header, grid=grid)
        scores = {name: arrays[name] for name in _SCORES}
        assignment = Assignment(series.ids, **scores, left_out=series.left_out)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / SERIES} is damaged: {error}") from error
    fit = Fit(model, series, assignment, read_json(folder / SUMMARY), read_json(folder / HISTORY))
    fit = replace(fit, intervals=load_intervals(folder))
    if Manifest.read(folder) is None and not _belong_together(fit):
        raise InputError(f"{folder} is mixed: {MODEL}, {SERIES} and {SUMMARY} are not of one run")
    return fit


def _belong_together(fit: Fit) -> bool:
    """Check by their numbers the files of a run that was saved before there were manifests."""
    mixture, clusters = fit.model.mixture, fit.summary.get("clusters", [])
    sizes = np.bincount(fit.assignment.memberships.argmax(1), minlength=mixture.n_clusters).tolist()
    if [cluster["size"] for cluster in clusters] != sizes:
        return False
    pairs = [(mixture.family.data.center, DataProfile.of(fit.series).center)]
    for own, saved in zip(
        cluster_summaries(mixture, fit.model.errors, sizes), clusters, strict=True
    ):
        pairs += [(value, saved["params"].get(name)) for name, value in own["params"].items()]
    arrays = [[np.array(part, float) for part in pair] for pair in pairs]
    return all(a.shape == b.shape and np.allclose(a, b, 1e-4, equal_nan=True) for a, b in arrays)


def load_clusters(folder: Path) -> np.ndarray:
    """Each series' cluster. It needs no family, and leaves the series themselves on disk."""
    return clusters_of(**read_archive(folder / SERIES, ("memberships", "log_likelihood"))[1])


def load_model(folder: str | Path, family: Family | None = None) -> FittedMixture:
    path, (header, arrays) = Path(folder) / MODEL, read_model(folder)
    try:
        return _rebuild(
            header,
            {name: torch.from_numpy(array) for name, array in arrays.items()},
            family,
            folder,
        )
    except (KeyError, TypeError, RuntimeError) as error:
        detail = " ".join(str(error).split())[:300]
        raise InputError(
            f"{path} is damaged, or was fitted with another family: {detail}"
        ) from error


def _rebuild(
    header: dict[str, Any],
    tensors: dict[str, torch.Tensor],
    family: Family | None,
    folder: str | Path,
) -> FittedMixture:
    settings = Settings.from_dict(header["settings"]).shareable()
    saved = settings.model
    if family is None and saved.family not in BUILT_IN:
        raise InputError(
            f"this run uses a custom family, {saved.family!r}, and opening it would run that code. "
            "If you trust it, name it yourself: --family FILE.py:Class, or family=... in Python."
        )
    code = code_digests(find_family(family or saved.family))
    check_same_family(header.get("family_code"), code, folder)
    model = family_for(saved, DataProfile(**header["profile"]), family)
    with torch.random.fork_rng(devices=[]):
        guide = build_guide(model, saved.n_clusters, settings.guide)
    mixture, variational = (
        Mixture(model, saved.n_clusters, saved.fixed, saved.shared) for _ in range(2)
    )
    for name, module in zip(_MODULES, (mixture, variational, guide), strict=True):
        own = _under(name, tensors)
        if isinstance(module, Mixture):
            make_room_for(module, own)
        if module is not None:
            module.requires_grad_(False).load_state_dict(own)
    outlook = _under("outlook", tensors)
    return FittedMixture(
        settings,
        mixture,
        variational,
        guide,
        tensors["errors"],
        current_typical_fit(tensors["typical_fit"]),
        header["n_particles"],
        header["layout"],
        header.get("proposal"),
        header.get("guide_screens", True),
        tensors.get("own_errors"),
        code,
        ParameterErrors(tensors["error_root"], header["n_values"])
        if "error_root" in tensors
        else None,
        Outlook(**outlook) if outlook else None,
    )


def _under(name: str, tensors: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    return {k.removeprefix(f"{name}."): v for k, v in tensors.items() if k.startswith(f"{name}.")}


def _save_model(model: FittedMixture, path: Path) -> None:
    tensors = {"errors": model.errors, "typical_fit": model.typical_fit}
    tensors |= {} if model.own_errors is None else {"own_errors": model.own_errors}
    if model.outlook is not None:
        tensors |= {f"outlook.{name}": part for name, part in vars(model.outlook).items()}
    for name in _MODULES:
        if getattr(model, name) is not None:
            tensors |= getattr(model, name).state_dict(prefix=f"{name}.")
    header: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        # Where the data lay on the fitting machine is of no use to the model's recipient.
        "settings": asdict(model.settings.shareable().updated({"data.path": None})),
        "family_code": model.family_code,
        "profile": asdict(model.mixture.family.data),
        "n_particles": model.n_particles,
        "proposal": model.proposal,
        "guide_screens": model.guide_screens,
        "layout": model.layout,
    }
    if model.parameter_errors is not None:
        tensors["error_root"], header["n_values"] = model.parameter_errors
    write_archive(path, header, {name: tensor.cpu().numpy() for name, tensor in tensors.items()})


def _save_series(series: SeriesSet, assignment: Assignment, path: Path) -> None:
    grid = series.grid
    header = {
        name: getattr(series, name)
        for name in ("ids", "channels", "input_names", "labels", "notes", "named")
    }
    optional: tuple[str, ...] = "left_out", "transform", "covariate_names", "covariate_levels"
    optional += "input_levels", "key_types", "events", "outcome_names"
    header |= {name: own for name in optional if (own := getattr(series, name))}
    header |= {"clock": shared_fields(series.clock)} if series.clock else {}
    header["grid"] = grid and shared_fields(grid)
    arrays = {name: getattr(series, name) for name in _BLOCKS}
    arrays |= {name: getattr(grid or series.clock, name, None) for name in PER_SERIES}
    arrays |= {name: getattr(assignment, name) for name in _SCORES}
    write_archive(
        path, header, {name: array for name, array in arrays.items() if array is not None}
    )

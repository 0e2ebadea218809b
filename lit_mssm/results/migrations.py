"""All that is needed to open and resume what format versions 1 and 2 saved."""

import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import Any

from lit_mssm.errors import InputError
from lit_mssm.results import manifest as names
from lit_mssm.results.manifest import Manifest, present
from lit_mssm.settings import Settings, read_config
from lit_mssm.settings.reading import FINDINGS

_FORMER_DEFAULTS: dict[str, Any] = {
    "time_origin": "common",
    "incomplete": "hold",
    "categorical": [],
    "absent": "missing",
    "accept": list(FINDINGS),
}
_FORMER_SIR = {"floor": 1e-5, "integrated": False}
_PICKLED_FAMILIES = ("linear", "counts", "volatility", "stuart_landau", "sir")


def older_manifest(folder: Path) -> Manifest | None:
    """Return the manifest that a folder saved without one would have; None if it is not ours."""
    with suppress(InputError):
        plan = read_config(folder / names.PLAN)
        if plan.keys() == {"settings", "fingerprint", "cells"}:
            files = _listed(folder, (names.PLAN, names.NEEDLESS, *names.CHOICE))
            return Manifest("sweep", files, plan["settings"], begun_in=2)
    digest, has_results = folder / names.OLD_FINGERPRINT, _has_older_model(folder)
    if not (digest.is_file() or has_results):
        return None
    with suppress(InputError):
        content = read_config(folder / names.CONFIG)
        if content.keys() != asdict(Settings()).keys():  # a config that we wrote has every group
            return None
        own = (names.CONFIG, names.OLD_FINGERPRINT, names.EVENTS, names.HPARAMS)
        files = _listed(folder, (*own, *(names.RESULTS if has_results else ())))
        settings = asdict(with_former_defaults(Settings.from_dict(content)).shareable())
        data = digest.read_text(errors="replace") if digest.is_file() else None
        return Manifest("run", files | {names.CHECKPOINTS: None}, settings, data, begun_in=2)
    return None


def with_former_defaults(settings: Settings) -> Settings:
    """Return `settings` with the defaults of format version 2 where they have changed."""
    data = {
        key: old for key, old in _FORMER_DEFAULTS.items() if getattr(settings.data, key) is None
    }
    is_sir = settings.model.family in ("sir", "sir_gamma")
    options = _FORMER_SIR | settings.model.options if is_sir else {}
    if settings.model.family == "trajectory" and settings.model.options.get("outcome") == "ordinal":
        options = {"levels": settings.model.options.get("levels") or "whole"}
    return settings.updated({"data": data, "model.options": options})


def with_former_choice(settings: Settings, saved: Mapping[str, Any]) -> Settings:
    """Return `settings` with the number of clusters that version 2's `auto` chose for them."""
    was_chosen = saved["family"] == "auto" and not settings.model.n_clusters
    return settings.updated({"model.n_clusters": saved["n_clusters"]}) if was_chosen else settings


def current_layout(layout: dict[str, Any]) -> dict[str, Any]:
    """Version 2 kept text inputs' levels among the reader's options, and unpacked fewer times."""
    clock = layout.get("grid") or layout.get("clock") or {}
    if layout.get("reading") and clock.get("unit") == "number":
        layout = layout | {"reading": {"packed": "none"} | layout["reading"]}
    levels = (layout.get("reading") or {}).get("levels")
    return layout | {"input_levels": levels} if levels else layout


def current_series(header: Mapping[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """Versions 1 and 2 saved the series padded, and took the day of the month from the origin."""
    import numpy as np

    from lit_mssm.data.series import unpadded

    padded = arrays.keys() & {"values", "inputs", "original", "times"}
    arrays = arrays | {f"row_{name}": unpadded(arrays[name], arrays["lengths"]) for name in padded}
    if padded and header["grid"] and header["grid"]["unit"] == "month":
        day = np.datetime64(header["grid"]["origin"], "D")
        following = (day + 1 - (day + 1).astype("M8[M]")).astype(int)
        arrays["anchors"] = np.full(len(arrays["lengths"]), (following - 1) % 31)
    return arrays


def current_typical_fit(typical: Any) -> Any:
    """Versions 1 and 2 kept neither the series' usual length nor their runs of equal values."""
    import torch

    return torch.nn.functional.pad(typical, (0, 4 - typical.shape[1]), value=torch.inf)


def current_estimator_state(state: Mapping[str, Any]) -> dict[str, Any]:
    """Earlier versions lack some arguments, and version 2 marks the default M by its type."""
    added = ("varying", "covariance", "shared_spreads", "shifted", "membership", "priors")
    is_default = type(state.get("n_clusters")).__name__ == "uint16"
    state = dict.fromkeys(added) | {"replicates": 99} | dict(state)
    return state | ({"n_clusters": None} if is_default else {})


def offer_pickled_families() -> None:
    """A pickled estimator of version 1 may name a built-in family's class by its module of then."""
    for name in _PICKLED_FAMILIES:
        sys.modules[f"lit_mssm.models.{name}"] = import_module(f"lit_mssm.families.{name}")


def _listed(folder: Path, patterns: tuple[str, ...]) -> dict[str, str | None]:
    return {path.relative_to(folder).as_posix(): None for path in present(folder, patterns)}


def _has_older_model(folder: Path) -> bool:
    from lit_mssm.results.archives import read_archive  # NumPy takes a while to load

    with suppress(InputError):
        return read_archive(folder / names.MODEL, only=())[0].get("format_version") in (1, 2)
    return False


def current_progress(saved: dict[str, Any], max_epochs: int) -> dict[str, Any]:
    """Return a checkpoint's refinement state. A move that an older one had on trial is kept."""
    if "fidelity" in saved:
        return saved
    if "behind" in saved:  # format version 1
        renamed = {"behind": "log_ratios", "last_seen": "log_likelihoods", "doubt": "mc_covariance"}
        reached = [phase for phase in ("converged", "stalled", "final") if saved.get(phase)]
        saved = {renamed.get(name, name): value for name, value in saved.items()}
        saved["phase"] = [*reached, "approach"][0]
    has_ended = saved["phase"] in ("converged", "stalled", "failed")
    is_final = has_ended or saved["phase"] == "final"
    same = "log_ratios", "log_likelihoods", "n_steps", "covariance", "failure", "guide_screens"
    return {name: saved[name] for name in (*same, "starts", "split_kept") if name in saved} | {
        "vector": None,  # the mixture holds it
        "fidelity": {
            "n_particles": saved["n_particles"],
            "proposal": saved.get("proposal"),
            "all_series": is_final,
        },
        "memory": {"mc_covariance": saved["mc_covariance"], "is_final": is_final},
        "max_steps": max_epochs,
        "sites": saved.get("sites", {}),
        "status": saved["phase"] if has_ended else "climbing",
        "bias": saved.get("bias") or (0.0, 0.0),
        "moves_tried": ("split",) * saved.get("split_tried", False),
    }


def make_room_for(mixture: Any, saved: dict[str, Any], prefix: str = "") -> None:
    """Version 1 may lack a mixture's units, and count a linear initial state among the dynamics."""
    saved.setdefault(prefix + "units", mixture.units.new_ones(mixture.units.shape))
    own = mixture.dynamics, mixture.initial_state
    sizes = [len(saved.get(prefix + name, ())) for name in ("dynamics", "initial_state")]
    if sum(sizes) == sum(map(len, own)):
        for part, size in zip(own, sizes, strict=True):
            part.data = part.new_empty(size)


def begin_auto_again(checkpoint: dict[str, Any], mixture: Any) -> None:
    """Version 2's `auto` learned other directions, and saved none. So its EM starts afresh."""
    refinement = checkpoint["refinement"]
    if mixture.family.data.learned and "fidelity" not in (refinement["progress"] or ()):
        checkpoint["state_dict"] |= mixture.state_dict(prefix="mixture.")
        refinement |= dict.fromkeys(refinement)

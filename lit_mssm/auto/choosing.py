"""What is decided before the fit: the family, structure and M of `auto`, and `sir`'s options."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, NamedTuple, cast

import torch

from lit_mssm.auto.routes import Route, route_for
from lit_mssm.auto.structure import (
    MAX_CLUSTERS,
    Finding,
    candidates_for,
    choose_structure,
    layout_for,
)
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.families.auto import Auto
from lit_mssm.families.registry import Family, build_family, find_family, owners_advice
from lit_mssm.families.sir import SIR, GammaSIR
from lit_mssm.families.sir_choices import choose_options
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.validation import checked_batch
from lit_mssm.runtime.randomness import seeded
from lit_mssm.settings import Settings, family_defaults

MAX_SERIES = 1000  # from which the directions are learned
MAX_ESTIMATES = 3500  # of all clusters; more would take longer for their errors than for the fit
_DIFFERENCES = {
    "curve": "their curve over time",
    "dynamics": "their level, scale and dynamics",
    "both": "both their curve over time and their dynamics",
}


class Choice(NamedTuple):
    settings: Settings
    family: Family | None
    learned: dict[str, Any]  # for `DataProfile.learned`
    sentence: str | None
    options: Mapping[str, Any] = {}  # which would make the same choice for any M
    count_is_open: bool = False  # only whole fits can tell M, which is 1 meanwhile


def choose_model(settings: Settings, series: SeriesSet, family: Family | None = None) -> Choice:
    """Any other family is left as it is. The same series and seed give the same choice."""
    model = settings.model
    kind = find_family(family or model.family)
    if kind in (SIR, GammaSIR) and not settings.data.simulates(series):
        checked_batch(build_family(kind, model.options, DataProfile.of(series)), series)
        options, sentence = choose_options(series, model.options)
        return Choice(
            settings.updated({"model.options": options}), family, {}, sentence or None, options
        )
    if not issubclass(kind, Auto):
        return Choice(settings, family, {}, None)
    profile = DataProfile.of(series)
    auto = cast(Auto, build_family(family or model.family, model.options, profile))
    if not model.options and (route := route_for(series)):
        sentence = f"The {route.family} family was chosen, because {route.reason}."
        return Choice(
            _routed(settings, route), None, {}, sentence, count_is_open=not model.n_clusters
        )
    _check_settings(settings, series)
    with seeded(seed := settings.seed_everything, "sample"):
        data = (
            checked_batch(auto, series)[torch.randperm(len(series))[:MAX_SERIES]]
            .clipped()
            .trimmed()
        )
    size, layout = auto.n_directions, layout_for(data, auto.n_cosines, auto.n_lags)
    while model.n_clusters * size * (size + 3) / 2 > MAX_ESTIMATES:
        size -= 1
    candidates = candidates_for(data, profile, layout, auto.structure, auto.n_cosines, size)
    found = choose_structure(candidates, model.n_clusters or None, seed)
    settings = settings.updated({"model.n_clusters": found.n_clusters})
    sentence = _sentence(found, counted=not model.n_clusters)
    chosen = found.chosen
    options = {"structure": chosen.structure, "cosines": chosen.n_cosines}
    return Choice(settings, family, chosen.directions.plain(), sentence, options)


def _routed(settings: Settings, route: Route) -> Settings:
    """The other family's own config, with whatever the user changed in that of `auto`."""
    usual = asdict(family_defaults("auto")), asdict(Settings())
    given = asdict(replace(settings, trainer={}))
    changes = {
        f"{group}.{name}": value
        for group in ("model", "guide", "training", "refine")
        for name, value in given[group].items()
        if all(value != own[group][name] for own in usual) and name not in ("family", "options")
    }
    changes |= {"model.options": route.options, "model.n_clusters": settings.model.n_clusters or 1}
    routed = family_defaults(route.family).updated(changes)
    return replace(
        routed,
        seed_everything=settings.seed_everything,
        data=settings.data,
        trainer=settings.trainer,
    )


def _check_settings(settings: Settings, series: SeriesSet) -> None:
    for name in "fixed", "shared", "varying", "shifted":
        if given := getattr(settings.model, name):
            raise InputError(
                f"model.{name} does not apply to the auto family, in which every series has values "
                "of its own already."
                + (owners_advice(given, "a parameter") or " Leave it out, or use --config linear.")
            )
    if series.input_names:
        raise InputError(
            "the auto family takes no inputs; leave out data.inputs, or model.options, so"
            " that the linear family is chosen"
        )


def _sentence(found: Finding, counted: bool) -> str:
    count, structure = found.n_clusters, found.chosen.structure
    curve = f", with {found.chosen.n_cosines} cosines" * (structure != "dynamics")
    what = f"{_DIFFERENCES[structure]} (structure: {structure}{curve})"
    if count == 1:
        return (
            "The series fall into no clear clusters. " * counted
            + f"The series are described by {what}."
        )
    limit = ", which tries no more" * (count == MAX_CLUSTERS)
    text = (
        f"The series fall into {count} clusters, by the ICL{limit}. " * counted
        + f"The clusters differ in {what}."
    )
    if found.agreements:
        scores = ", ".join(f"{name} {value:z.2f}" for name, value in found.agreements.items())
        text += f" Agreement of fits to halves of the series, from 0 to 1: {scores}."
    return text

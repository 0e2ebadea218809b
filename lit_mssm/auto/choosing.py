"""What is decided before the fit: the family, structure and M of `auto`, and `sir`'s options."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, NamedTuple, cast

from lit_mssm.auto.counting import MAX_CLUSTERS
from lit_mssm.auto.ordering import canonical_order
from lit_mssm.auto.parts import choose_parts
from lit_mssm.auto.periods import calendar_periods
from lit_mssm.auto.routes import Route, route_for
from lit_mssm.auto.structure import Chooser, Finding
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

MAX_SERIES = 600  # from which the directions are learned
MAX_ESTIMATES = 3500  # of all clusters; more would take longer for their errors than for the fit
_NOT_FOR_AUTO = ("fixed", "shared", "varying", "shifted", "priors")
_DIFFERENCES = {
    "curve": "their {} over time",
    "season": "the shape of their season",
    "memory": "their dynamics, whatever their level and scale",
    "dynamics": "their level, scale and dynamics",
    "both": "their {} over time and their dynamics",
}


class Choice(NamedTuple):
    settings: Settings
    family: Family | None
    learned: dict[str, Any]  # for `DataProfile.learned`
    sentence: str | None
    options: Mapping[str, Any] = {}  # which would make the same choice for any M
    count_is_open: bool = False  # only whole fits can tell M, which is 1 meanwhile
    is_contested: bool = False  # only whole fits can tell whether `auto` should keep the data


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
        is_contested = route.is_contested and not any(getattr(model, n) for n in _NOT_FOR_AUTO)
        return Choice(
            _routed(settings, route), None, {}, sentence, {}, not model.n_clusters, is_contested
        )
    if series.row_sides is not None:
        raise InputError(
            "the auto family has no model of censored values. Choose one with --config: "
            "trajectory for a curve in time, or linear for dynamics."
        )
    _check_settings(settings)
    data = checked_batch(auto, series)
    data, size = data[canonical_order(data)[:MAX_SERIES]].clipped().trimmed(), auto.n_directions
    while model.n_clusters * size * (size + 3) / 2 > MAX_ESTIMATES:
        size -= 1
    given = {
        "structure": auto.structure,
        "n_cosines": auto.n_cosines,
        "n_templates": auto.n_templates,
    }
    with seeded(settings.seed_everything, "structure"):
        calendar = calendar_periods(series.grid)
        parts = choose_parts(data, profile, calendar, auto.periods, auto.n_cosines, auto.n_lags)
        fixed = {name: value for name, value in given.items() if value is not None}
        found = Chooser(data, profile, parts.layout, size, fixed).choose(model.n_clusters or None)
    start = {name: part.tolist() for name, part in found.clusters._asdict().items()}
    learned = found.chosen.directions.plain() | {"periods": parts.possible_periods, "start": start}
    options = dict(zip(("structure", "cosines", "templates"), found.chosen.plan, strict=True))
    settings = settings.updated({"model.n_clusters": len(found.clusters.means)})
    return Choice(settings, family, learned, _sentence(found, not model.n_clusters), options)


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


def _check_settings(settings: Settings) -> None:
    for name in _NOT_FOR_AUTO:
        if given := getattr(settings.model, name):
            raise InputError(
                f"model.{name} does not apply to the auto family, in which every series has values "
                "of its own already."
                + (owners_advice(given, "a parameter") or " Leave it out, or use --config linear.")
            )


def _sentence(found: Finding, counted: bool) -> str:
    count, (structure, n_cosines, n_templates) = len(found.clusters.means), found.chosen.plan
    layout = found.chosen.directions.layout
    periods = " and ".join(f"{period:.4g}" for period in layout.periods)
    has = {
        f"a curve of {n_cosines} cosines": n_cosines > 1,
        "a shift and a stretch in time": n_templates,
        f"a season of {periods} steps": periods,
        "effects of the inputs" + ", some of them delayed" * bool(layout.decays): layout.n_inputs,
        "a chance of being zero": layout.is_intermittent,
    }
    listed = ", ".join(["a level", *(name for name, is_in in has.items() if is_in)])
    scale = ", on a log scale" * bool(layout.links)
    text = f"Each series has {listed} and dynamics of its own{scale}."
    if count == 1:
        return "The series fall into no clear clusters. " * counted + text
    limit = ", which tries no more" * (count == MAX_CLUSTERS)
    counting = f"The series fall into {count} clusters, by the ICL{limit}. " * counted
    what = _DIFFERENCES[structure].format("shape" if periods else "curve")
    differences = f"The clusters differ in {what} (structure: {structure})."
    return f"{counting}{text} {differences}"

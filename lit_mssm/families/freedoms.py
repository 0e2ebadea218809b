"""Give a family what the settings ask for: random effects, covariates and priors."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions.constraints import nonnegative, simplex

from lit_mssm.errors import InputError
from lit_mssm.families.registry import Family, build_family
from lit_mssm.models.contract import DataProfile, StateSpaceModel
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.parameters import Parameter, parameter
from lit_mssm.models.priors import WEIGHT, Prior, prior_of
from lit_mssm.models.variation import Variation, spread_name
from lit_mssm.settings import ModelSettings

MAX_OWN = 64  # values of a series; the curvature of each series is a dense matrix in them


def family_for(
    settings: ModelSettings, data: DataProfile, family: Family | None = None
) -> StateSpaceModel:
    """`family` is a class, in place of the name in `settings`."""
    model = build_family(family or settings.family, settings.options, data)
    if settings.membership is not None:
        model.membership_covariates = _columns(settings.membership, data, "model.membership")
    if settings.varying or settings.shifted:
        _add_variation(model, settings)
    model.priors = list(_priors(model, settings))
    return model


def _priors(model: StateSpaceModel, settings: ModelSettings) -> Iterator[Prior]:
    declared = model.declared_parameters()
    given = {name: p.prior for name, p in declared.items()} | settings.priors
    # A family's own parameter of that name goes before the clusters' weights.
    declared.setdefault(WEIGHT, parameter([1 / settings.n_clusters] * settings.n_clusters, simplex))
    for label, text in given.items():
        if text is None:
            continue
        # An entry is named as summary() names it: mean[0], or spread(mean[0]).
        found = None if label in declared else re.search(r"\[([^\]]*)\]", label)
        name, place = (label.replace(found[0], ""), found[1]) if found else (label, "")
        if name not in declared:
            known = ", ".join(declared)
            raise InputError(
                f"model.priors: there is no parameter {name!r}; the family has {known}"
            )
        mask = _chosen(torch.zeros(declared[name].shape).bool(), place, label, "model.priors")
        is_spread = model.variation is not None and name in map(
            spread_name, model.variation.varying
        )
        own = replace(declared[name], constraint=nonnegative) if is_spread else declared[name]
        yield prior_of(label, name, mask, own, text)


def _add_variation(model: StateSpaceModel, settings: ModelSettings) -> None:
    data = model.data
    model.prepare_varying(settings.varying)
    declared = model.declared_parameters()
    fixed = {name: value for name, value in settings.fixed.items() if name in declared}
    plain = Mixture(model, settings.n_clusters, fixed)
    plain.check_names(settings.shifted, "model.shifted")
    shifted = {
        (name, data.covariate_names[column]): _free_entries(plain, name, "model.shifted")
        for name, columns in settings.shifted.items()
        for column in _columns(columns, data, f"model.shifted.{name}")
    }
    moments = zip(data.covariate_names, data.covariate_center, data.covariate_spread, strict=True)
    model.variation = Variation(
        declared,
        _varying_entries(plain, settings.varying),
        settings.covariance == "full",
        shifted,
        {name: (column, center, spread) for column, (name, center, spread) in enumerate(moments)},
    )
    if model.variation.size > MAX_OWN:
        raise InputError(
            f"model.varying gives each series {model.variation.size} values of its own, and the "
            f"limit is {MAX_OWN}; name fewer parameters, or single entries such as 'dynamics[0,0]'"
        )
    vars(model).update(model.variation.parameters(settings.shared_spreads))


def _varying_entries(plain: Mixture, names: Sequence[str]) -> dict[str, Tensor]:
    """In the family's order."""
    masks = {name: torch.zeros(p.shape, dtype=torch.bool) for name, p in plain.declared.items()}
    for text in names:
        if text == "all" and text not in masks:
            masks = {name: mask | _covered_by_all(plain, name) for name, mask in masks.items()}
            if not any(mask.any() for mask in masks.values()):
                raise InputError("model.varying: all that could vary is fixed; set it to []")
            continue
        name, _, place = text.partition("[")
        plain.check_names([name], "model.varying")
        chosen = _free_entries(plain, name, "model.varying") & _chosen(masks[name], place, text)
        if not chosen.any():
            raise InputError(f"model.varying: {text} is fixed, so it cannot vary")
        masks[name] |= chosen
    return {name: mask for name, mask in masks.items() if mask.any()}


def _chosen(like: Tensor, place: str, text: str, where: str = "model.varying") -> Tensor:
    """A mask from the "0,1]" of a name, or all of it from nothing."""
    mask = torch.zeros_like(like)
    try:
        mask[tuple(map(int, place.removesuffix("]").split(","))) if place else ...] = True
    except (ValueError, IndexError):
        raise InputError(
            f"{where}: {text} is no entry of a parameter shaped {tuple(like.shape)}"
        ) from None
    return mask


def _free_entries(plain: Mixture, name: str, where: str) -> Tensor:
    varies, free = plain.declared[name].varies, plain.unflatten((plain.slots >= 0).all(0))[name]
    mask = free if varies is None else free | (varies & _is_constant(plain.declared[name]))
    if not mask.any():
        raise InputError(
            f"{where}: {name} is fixed, so it cannot differ between series. Take it out of "
            f"model.fixed, or free it there with null."
        )
    return mask


def _covered_by_all(plain: Mixture, name: str) -> Tensor:
    """What is fixed in some clusters only is their typical value, and varies too."""
    declared, slots = plain.declared[name], plain.unflatten(plain.slots.amax(0))[name]
    if declared.varies is not None:
        return declared.varies & ((slots >= 0) | _is_constant(declared))
    mask = (slots >= 0) & (slots < len(plain.dynamics))
    return mask & torch.eye(*mask.shape).bool() if mask.ndim == 2 else mask


def _is_constant(declared: Parameter) -> bool:
    """Whether the family itself fixes all of it."""
    return declared.fixed and not declared.default.isnan().any()


def _columns(names: Sequence[str] | str | None, data: DataProfile, where: str) -> list[int]:
    """A column of text stands for all its indicators, and None for every covariate."""
    known = list(data.covariate_names)
    if names is None and not known:
        raise InputError(f"{where}: there are no covariates; name their columns in data.covariates")
    found: list[int] = []
    for name in known if names is None else [names] if isinstance(names, str) else names:
        own = [n for n, text in enumerate(known) if text == name or text.startswith(f"{name}=")]
        if not own:
            have = f"they are {', '.join(known)}" if known else "there are none"
            raise InputError(f"{where}: {name!r} is not among data.covariates; {have}")
        found += own
    return sorted(set(found))

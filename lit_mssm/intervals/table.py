"""The table of intervals for a fit, by any method."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from scipy.special import ndtri

from lit_mssm.errors import FitError, InputError
from lit_mssm.intervals.bootstrap import Key, bootstrapped
from lit_mssm.intervals.profiles import Profile
from lit_mssm.intervals.quantities import Quantities
from lit_mssm.models.own_curves import OwnCurves
from lit_mssm.models.validation import checked_batch
from lit_mssm.optimize.refit import Refit
from lit_mssm.optimize.state import Fidelity
from lit_mssm.results.estimates import Estimate
from lit_mssm.results.fit import Fit
from lit_mssm.results.tables import all_estimates
from lit_mssm.runtime.randomness import derive_seed, seeded
from lit_mssm.training.starting import step_rule_for
from lit_mssm.wording import listing

METHODS = "wald", "profile", "bootstrap"


def intervals_of(
    fit: Fit,
    method: str,
    parameters: Sequence[str] | str | None = None,
    level: float = 0.95,
    replicates: int = 199,
    on_progress: Callable[[str, float, str], None] = lambda *_: None,
) -> dict[str, Any]:
    """Return plain data: the `method`, the `level`, `rows`, and the names that are `too_narrow`."""
    _check(fit, method, level, replicates)
    chosen, z = _chosen(fit, parameters), float(ndtri((1 + level) / 2))
    if method == "wald":
        found = {(one.cluster, one.parameter): _wald(one, z) for one in chosen}
    else:
        with (
            seeded(seed := derive_seed(fit.model.settings.seed_everything, method)),
            torch.no_grad(),
        ):
            found = _refitted(fit, chosen, method, level, replicates, seed, on_progress)
    rows: list[dict[str, Any]] = [
        {"cluster": one.cluster, "parameter": one.parameter, "estimate": one.estimate, "open": ""}
        | found[one.cluster, one.parameter]
        for one in chosen
    ]
    # Where the fit has widened an error, because series differ more than the model allows.
    too_narrow = [
        one.parameter
        for one, row in zip(chosen, rows, strict=True)
        if z * one.std_error > 1.3 * max(row["upper"] - one.estimate, one.estimate - row["lower"])
    ]
    return {"method": method, "level": level, "rows": rows, "too_narrow": too_narrow}


def _check(fit: Fit, method: str, level: float, replicates: int) -> None:
    if method not in METHODS:
        raise InputError(f"the method must be one of {', '.join(METHODS)}, got {method!r}")
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"the level must lie between 0 and 1 (0.95 for 95%), got {level!r}")
    if method == "bootstrap" and replicates < (fewest := math.ceil(2 / (1 - level) - 1 - 1e-9)):
        raise InputError(f"a level of {level:g} needs at least {fewest} replicates")
    if not fit.summary["refinement_steps"]:
        raise InputError("intervals need a refined fit, and this one had refine.max_epochs 0")
    if method != "wald" and isinstance(fit.model.mixture.family, OwnCurves):
        raise InputError(
            "the auto family chose its directions from these very series, which a refit would "
            "take as known, so it has only Wald intervals. For others, fit trajectory or linear."
        )


def _chosen(fit: Fit, parameters: Sequence[str] | str | None) -> list[Estimate]:
    """A name without an entry, such as `slope` or `spread(slope)`, stands for all its entries."""
    free = [one for one in all_estimates(fit) if one.status in ("estimated", "unidentified")]

    def names(one: Estimate) -> tuple[str, str]:
        return one.parameter, re.sub(r"\[[^\]]*\]", "", one.parameter)

    if parameters is None:
        return free
    wanted = [parameters] if isinstance(parameters, str) else list(parameters)
    if unknown := [name for name in wanted if not any(name in names(one) for one in free)]:
        known = listing(list(dict.fromkeys(one.parameter for one in free)), 20)
        raise InputError(f"{unknown[0]!r} is not among the estimated parameters, {known}")
    return [one for one in free if set(names(one)) & set(wanted)]


def _wald(one: Estimate, z: float) -> dict[str, Any]:
    reach = z * one.std_error if one.status == "estimated" else math.inf
    ends = {"lower": one.estimate - reach, "upper": one.estimate + reach}
    return ends | {"open": "both" * math.isinf(reach)}


def _refitted(
    fit: Fit,
    chosen: list[Estimate],
    method: str,
    level: float,
    replicates: int,
    seed: int,
    on_progress: Callable[[str, float, str], None],
) -> dict[Key, dict[str, Any]]:
    model, family = fit.model, fit.model.mixture.family
    data = checked_batch(family, model.prepared(fit.series))
    fidelity = Fidelity(model.n_particles, model.proposal)
    refit = Refit(model.mixture, step_rule_for(family), fidelity, model.settings.refine)
    on_progress(method, 0.0, "")
    top, quantities = refit.at_estimates(data, seed), Quantities(refit.mixture, data)
    if top.covariance is None:
        raise FitError("the fit's scores are not finite, so it has no intervals")
    scales = {
        one[:2]: quantities.scale(one.parameter, top.vector, top.covariance) for one in chosen
    }
    if method == "bootstrap":
        given = level, replicates, seed, lambda share: on_progress(method, share, "")
        ends = bootstrapped(refit, quantities, top, scales, *given)
        return {key: {"lower": lower, "upper": upper} for key, (lower, upper) in ends.items()}
    found: dict[Key, dict[str, Any]] = {}
    known: dict[Any, dict[str, Any]] = {}  # what the clusters share is traced once
    for (cluster, name), scale in scales.items():
        on_progress(method, len(found) / len(scales), f"{name} of cluster {cluster}")
        quantity = quantities.linearised(name, cluster, scale)
        place, slope = quantity(top.vector)
        if (key := (place, *slope.tolist())) not in known:
            z = float(ndtri((1 + level) / 2))
            known[key] = Profile(refit, data, quantity, scale, z, seed).traced(top)
        found[cluster, name] = known[key]
    return found

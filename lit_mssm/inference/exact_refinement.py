"""Refinement for linear Gaussian families."""

from typing import Any


def exact_step(mixture: Any, data: Any, progress: Any, settings: Any, seed: int) -> float:
    raise NotImplementedError


def exact_scores(mixture: Any, data: Any, weights: Any) -> Any:
    raise NotImplementedError

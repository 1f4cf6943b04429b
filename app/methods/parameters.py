"""Kinds of parameter that several methods take."""

from collections.abc import Mapping, Sequence

import numpy as np

from app.definition.arrays import Floats
from app.definition.errors import InvalidInput, listed
from app.definition.outline import SITE, Outline
from app.definition.text import require_distinct


def per_arm(outline: Outline, field: str, given: float | Sequence[float] | Mapping[str, float]) -> Floats:
    """(arms,), from one number for all, a list in the arms' order, or numbers by name."""
    if isinstance(given, Mapping):
        require_distinct(field, given)
        by_position = {outline.arm_choices.position(field, name): value for name, value in given.items()}
        given = [by_position[position] for position in sorted(by_position)]
    return _one_each(field, given, len(outline.arms), f"arm ({listed(outline.arm_names)})")


def per_stratum(outline: Outline, field: str, given: float | Sequence[float]) -> Floats:
    """(strata,), from one number for all or a list in the strata's order."""
    return _one_each(field, given, outline.stratum_count, f"of the {outline.stratum_count:,} strata")


def _one_each(field: str, given: float | Sequence[float], count: int, what: str) -> Floats:
    if isinstance(given, Sequence) and len(given) != count:
        raise InvalidInput(field, f"has {len(given)} numbers; give one for each {what}")
    return np.broadcast_to(np.array(given, dtype=float), count).copy()


def factor_positions(outline: Outline, factors: list[str] | None, need_levels: bool) -> list[int]:
    """Where the factors stand in `Outline.variables`. By default every covariate that can serve, but not the site."""
    if factors is None:
        factors = [c.name for c in outline.covariates if c.labels or not need_levels]
    if not factors:
        kind = "covariate with levels or cuts" if need_levels else "covariate"
        raise InvalidInput("design.factors", f"must name at least one {kind}, or {SITE}")
    return outline.positions("design.factors", factors, need_levels)

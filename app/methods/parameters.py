"""Kinds of parameter that several methods take."""

from collections.abc import Mapping, Sequence

import numpy as np

from app.common.arrays import Floats
from app.common.errors import InvalidInput, listed
from app.common.text import require_distinct
from app.spec.trial import SITE, TrialSpec


def per_arm(spec: TrialSpec, field: str, given: float | Sequence[float] | Mapping[str, float]) -> Floats:
    """(arms,), from one number for all, a list in the arms' order, or numbers by name."""
    if isinstance(given, Mapping):
        require_distinct(field, given)
        by_position = {spec.arm_choices.position(field, name): value for name, value in given.items()}
        given = [by_position[position] for position in sorted(by_position)]
    return _one_each(field, given, len(spec.arms), f"arm ({listed(spec.arm_names)})")


def per_stratum(spec: TrialSpec, field: str, given: float | Sequence[float]) -> Floats:
    """(strata,), from one number for all or a list in the strata's order."""
    return _one_each(field, given, spec.stratum_count, f"of the {spec.stratum_count:,} strata")


def _one_each(field: str, given: float | Sequence[float], count: int, what: str) -> Floats:
    if isinstance(given, Sequence) and len(given) != count:
        raise InvalidInput(field, f"has {len(given)} numbers; give one for each {what}")
    return np.broadcast_to(np.array(given, dtype=float), count).copy()


def factor_positions(spec: TrialSpec, factors: list[str] | None, need_levels: bool) -> list[int]:
    """Where the factors stand in `TrialSpec.variables`. By default every covariate that can serve, but not the site."""
    if factors is None:
        factors = [c.name for c in spec.covariates if c.labels or not need_levels]
    if not factors:
        kind = "covariate with levels or cuts" if need_levels else "covariate"
        raise InvalidInput("design.factors", f"must name at least one {kind}, or {SITE}")
    return spec.positions("design.factors", factors, need_levels)

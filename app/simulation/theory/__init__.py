"""Limiting allocations, asymptotic variances and their lower bound."""

from app.protocol.trial import Trial
from app.simulation.theory.results import Theory, no_theory
from app.simulation.theory.truth import Truth

__all__ = ["Theory", "Truth", "no_theory", "theory_of"]


def theory_of(trial: Trial, truth: Truth) -> Theory:
    return no_theory(f"No limit is worked out for {trial.method.method}.")

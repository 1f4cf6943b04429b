"""Limiting allocations, asymptotic variances and their lower bound."""

from app.simulation.theory.combining import theory_of
from app.simulation.theory.results import Theory, no_theory
from app.simulation.theory.truth import Truth

__all__ = ["Theory", "Truth", "no_theory", "theory_of"]

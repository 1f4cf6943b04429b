"""Limiting allocations, asymptotic variances and their lower bound."""

from app.simulation.theory.limits import Truth
from app.simulation.theory.registry import theory_of
from app.simulation.theory.results import Theory, no_theory

__all__ = ["Theory", "Truth", "no_theory", "theory_of"]

"""Simulation results for people: a table for the terminal, and a report in HTML."""

from app.reports.simulation.page import simulation_report

__all__ = ["simulation_report"]

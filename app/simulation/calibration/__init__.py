"""Finds the nominal alpha at which a trial's real error rate is the alpha that it states."""

from app.simulation.calibration.models import CalibrationOptions, CalibrationResult
from app.simulation.calibration.search import calibrate, calibration_seconds

__all__ = ["CalibrationOptions", "CalibrationResult", "calibrate", "calibration_seconds"]

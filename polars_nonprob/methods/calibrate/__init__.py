"""Calibration and post-stratification."""

from polars_nonprob.methods.calibrate.function import calibrate, poststratify

__all__ = ["calibrate", "poststratify"]

"""Adjusting weights: calibration and trimming."""

"""Frames that describe a fit."""

"""Frames of estimates with their intervals."""

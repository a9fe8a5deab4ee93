"""Replicate weights for both sources, and refitting under them."""

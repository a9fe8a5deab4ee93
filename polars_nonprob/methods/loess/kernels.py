"""The kernel of local regression."""

from __future__ import annotations

import math

from polars_nonprob.kernels.jit import Floats, kernel


@kernel("f2 f2 F2")
def squared_distances(anchors: Floats, centres: Floats, out: Floats) -> None:
    """From (anchors, d) to (d, centres) points, into zeros."""
    for a in range(anchors.shape[0]):
        for j in range(anchors.shape[1]):
            for c in range(centres.shape[1]):
                gap = anchors[a, j] - centres[j, c]
                out[a, c] += gap * gap


@kernel("F2 f1")
def tricube(squares: Floats, limits: Floats) -> None:
    """Turn squared distances into weights, which vanish at each row's squared bandwidth."""
    for a in range(squares.shape[0]):
        inverse = 1 / limits[a]
        for c in range(squares.shape[1]):
            ratio = squares[a, c] * inverse
            rest = 1 - ratio * math.sqrt(ratio)
            squares[a, c] = rest * rest * rest if rest > 0 else 0.0

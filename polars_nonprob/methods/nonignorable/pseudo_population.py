"""The bootstrap that selects again, from a population rebuilt out of the sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_nonprob.inference.replicates.sample import GammaBootstrap, Units, generator
from polars_nonprob.kernels.jit import Floats

# Apart from the streams of the other schemes.
_STREAM = 101


@dataclass(frozen=True)
class PseudoPopulation(GammaBootstrap):
    """Each unit has 1/π copies, and each copy joins with the chance π.

    What is left after the whole copies is one smaller copy, whose size and chance give the unit's
    count a mean of exactly 1 and a variance of exactly 1 − π. Those are the moments of the gamma
    bootstrap, so its way of dividing a cell's draw serves here too.
    """

    def draw(self, replicate: int, units: Units) -> Floats:
        rng = generator(self.seed, _STREAM, replicate, units.portion)
        chance = np.maximum(1 - units.factor, 1e-12)
        whole = np.floor(units.counts / chance)
        rest = np.maximum(units.counts - whole * chance, 0.0)
        size = 1 - chance + rest
        last = size * (rng.random(size.size) * size < rest)
        return rng.binomial(whole.astype(np.int64), chance) + last

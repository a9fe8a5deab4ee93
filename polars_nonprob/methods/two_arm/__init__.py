"""The Bayesian hierarchical model of the sample and the reference together."""

from polars_nonprob.methods.two_arm.fit import TwoArmFit
from polars_nonprob.methods.two_arm.function import two_arm

__all__ = ["TwoArmFit", "two_arm"]

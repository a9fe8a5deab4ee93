"""Correct a self-selected sample from a simulated population whose mean is known."""

import polars_nonprob as pn

data = pn.datasets.simulate(population_size=200_000, sample_size=10_000, survey_size=2_000)
sample, survey, terms = data.sample.lazy(), data.survey, "x1 + x2 + x3"

fits = {
    "IPW": sample.nonprob.ipw("y", selection=terms, reference=survey),
    "mass imputation": sample.nonprob.mass_impute("y", outcome=terms, reference=survey),
    "doubly robust": sample.nonprob.doubly_robust(
        "y", selection=terms, outcome=terms, reference=survey
    ),
}
estimates = pn.compare(fits).collect()

print(f"{'truth':<16}{data.truth('y'):.3f}")
print(f"{'naive':<16}{estimates['naive'][0]:.3f}")
for name, value, low, high in estimates.select("fit", "estimate", "ci_lower", "ci_upper").rows():
    print(f"{name:<16}{value:.3f}  (95% interval {low:.3f} to {high:.3f})")

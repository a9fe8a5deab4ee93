"""Monthly employment from a self-selected panel of employers, by weighted link relatives.

A census gives every employer's staff in month 0, and only the panel reports after that. Each
month's level is the last one times a ratio of the panel's totals. Large employers report more
often and grow more slowly, so the plain ratios lag. Weights from the two-arm model, with the
census as the reference, correct them. The data are simulated.

Run it with: python examples/link_relatives.py
"""

import numpy as np
import polars as pl

import polars_nonprob as pn

MONTHS = 12


def simulate(size=3000, seed=0):
    """All employers with their staff in each month, and the panel."""
    rng = np.random.default_rng(seed)
    area, log_staff = rng.integers(6, size=size), rng.normal(3, 1, size)
    trend = rng.normal(0.002, 0.002, 6)[area] - 0.006 * (log_staff - 4)
    growth = np.cumsum(trend + rng.normal(0, 0.01, (MONTHS, size)), axis=0)
    staff = np.exp(np.vstack([log_staff, log_staff + growth]))
    employers = pl.DataFrame({f"month_{k}": row for k, row in enumerate(staff)})
    employers = employers.with_columns(area=pl.Series(list("ABCDEF")).gather(area))
    log_odds = -0.8 + 1.1 * (log_staff - 3) + rng.normal(0, 0.4, 6)[area]
    return employers, employers.filter(rng.logistic(size=size) < log_odds)


def link_relatives(employers, panel):
    """Each area's monthly ratios, and the levels that they chain to."""
    census = employers.select("area", "month_0")
    fit = pn.two_arm(
        panel,
        selection=pl.col("month_0").log().alias("log_staff"),
        varying="area",
        reference=pn.Population(census),
        chains=2,
        draws=300,
        warmup=200,
        imputations=10,
    )
    ratios = pl.concat(
        fit.ratio(f"month_{k}", f"month_{k - 1}", by="area").with_columns(month=k)
        for k in range(1, MONTHS + 1)
    )
    start = census.group_by("area").agg(start=pl.sum("month_0"))
    return ratios.join(start, on="area", maintain_order="left").select(
        "area",
        "month",
        ratio="estimate",
        cv=pl.col("se") / pl.col("estimate"),
        weighted=pl.col("start") * pl.col("estimate").cum_prod().over("area"),
        unweighted=pl.col("start") * pl.col("naive").cum_prod().over("area"),
    )


def revisions(employers, levels):
    """How far the last month's levels are from the next census, in percent."""
    truth = employers.group_by("area").agg(truth=pl.sum(f"month_{MONTHS}"))
    last = levels.filter(month=MONTHS).join(truth, on="area", maintain_order="left")
    return last.select("area", (pl.col("weighted", "unweighted") / pl.col("truth") - 1) * 100)


if __name__ == "__main__":
    employers, panel = simulate()
    levels = link_relatives(employers, panel)
    print(levels.filter(area="A"))
    print("Revisions after a year, in percent:", revisions(employers, levels), sep="\n")

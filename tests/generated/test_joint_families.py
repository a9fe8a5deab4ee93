"""Drawn multinomial and ordinal polls: their order, their known results and their draws."""

import os

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from tests.support import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
@pytest.mark.parametrize("number", range(int(os.environ.get("LONG_EXAMPLES", 3))))
def test_a_drawn_poll(number, family):
    rng = np.random.default_rng(number)
    areas, levels, size = rng.integers(8, 25), list("abcd")[: rng.integers(3, 5)], 1500
    area, sex = (
        rng.choice(areas, size, p=rng.dirichlet(np.full(areas, 4))),
        rng.integers(2, size=size),
    )
    appeal = rng.normal(0, 0.6, (areas, len(levels)))[area] + np.outer(sex, range(len(levels))) / 3
    choice = (appeal + rng.gumbel(size=appeal.shape)).argmax(axis=1)
    vote = pl.Series(levels, dtype=pl.Enum(levels)).gather(choice)
    poll = pl.DataFrame({"area": area, "sex": sex, "vote": vote})
    cells = pl.DataFrame({"area": np.arange(2 * areas) // 2, "sex": np.arange(2 * areas) % 2})
    census = pn.Population(cells.with_columns(n=rng.integers(1e4, 1e5, 2 * areas)), count="n")
    fit = pn.mrp(poll, "vote", outcome="sex + (1 | area)", family=family, reference=census)

    shares = fit.proportion("vote", by="area")
    np.testing.assert_allclose(shares["estimate"].to_numpy().reshape(areas, -1).sum(axis=1), 1)
    other = fit.update(frame=poll.sample(fraction=1, shuffle=True, seed=number).lazy())
    assert_same(other.proportion("vote", by="area").collect(), shares, 1e-4)

    draws = fit.draws(by="area", n=1000)
    spread = draws.group_by(pl.exclude("draw", "estimate"), maintain_order=True).agg(
        pl.std("estimate")
    )
    np.testing.assert_allclose(spread["estimate"], shares["se"], rtol=0.2)

    results = rng.dirichlet(np.full(len(levels), 8), areas)
    known = pl.DataFrame(results, levels, orient="row").with_row_index("area")
    found = fit.update(known=known).proportion("vote", by="area")
    np.testing.assert_allclose(found["estimate"], results.ravel(), atol=1e-7)

"""From a simulated poll to the seats that each party wins: python examples/seats.py"""

import numpy as np
import polars as pl

import polars_nonprob as pn

SEATS, PARTIES = 120, ["blue", "green", "red"]
rng = np.random.default_rng(1)

# The census has each seat's voters by age and degree. `lean` stands for its last result.
seat, age, degree = (index.ravel() for index in np.indices((SEATS, 4, 2)))
lean = rng.normal(size=SEATS)[seat]
voters = rng.integers(3_000, 12_000, seat.size)
census = pl.DataFrame({"seat": seat, "age": age, "degree": degree, "lean": lean, "voters": voters})

appeal = np.column_stack([0.3 * age + 0.5 * lean, 0.8 * degree - 0.2 * age, 0.5 - 0.4 * lean])
appeal = np.exp(appeal + rng.normal(0, 0.3, (SEATS, 3))[seat])
chances = appeal / appeal.sum(axis=1, keepdims=True)

# The young and those with a degree are far more likely to take the poll.
keen = voters * np.exp(degree - 0.4 * age)
rows = rng.choice(seat.size, 6_000, p=keen / keen.sum())
vote = pl.Series(PARTIES).gather(rng.multinomial(1, chances[rows]).argmax(axis=1))
poll = census.drop("voters")[rows].with_columns(vote=vote)

fit = poll.nonprob.mrp(
    "vote",
    outcome="degree + lean + (1 | age) + (1 | seat)",
    family="multinomial",
    reference=pn.Population(census, count="voters"),
)
print(fit.proportion("vote").select("level", "estimate", "ci_lower", "ci_upper", "naive"))

draws = fit.draws(by="seat").with_columns(
    won=pl.col("estimate") == pl.col("estimate").max().over("draw", "seat")
)
won = pl.col("won")
seats = (
    draws.group_by("draw", "level")
    .agg(won.sum())
    .group_by("level")
    .agg(
        seats=won.median(),
        lower=won.quantile(0.025),
        upper=won.quantile(0.975),
        majority=(won > SEATS / 2).mean(),
    )
    .sort("level")
)
winners = rng.multinomial(voters, chances).reshape(SEATS, -1, 3).sum(axis=1).argmax(axis=1)
print(seats := seats.with_columns(truth=np.bincount(winners, minlength=3)))

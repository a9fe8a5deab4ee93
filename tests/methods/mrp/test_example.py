import runpy
from pathlib import Path


def test_the_seats_won_lie_within_their_intervals():
    seats = runpy.run_path(Path(__file__).parents[3] / "examples" / "seats.py")["seats"]
    assert seats["truth"].is_between(seats["lower"], seats["upper"]).all()
    assert (seats["upper"] - seats["lower"]).max() < 25

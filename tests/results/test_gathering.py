"""Warnings follow the work that raised them, on whatever thread it runs."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob.data.deferral import deferred
from polars_nonprob.data.threads import on_callers_thread, on_own_thread, ordered, shielded
from polars_nonprob.errors import Audience, gathering, warn


def say(message):
    warn("sampler", str(message))
    return message


def messages(notices):
    return [notice.message for notice in notices]


def lazily(message):
    return deferred({"a": pl.String}, lambda _: [pl.DataFrame({"a": [say(message)]})])


def test_gathered_warnings_go_on_and_held_ones_do_not(caplog):
    with pytest.warns(pn.NonprobWarning) as issued, gathering() as outer:
        with gathering(hold=True) as held, gathering() as inner:
            say("held"), say("held")
        say("free")
    assert list(held) == list(inner) == [("sampler", "held")]
    assert messages(outer) == [str(w.message) for w in issued] == ["free"]
    assert caplog.messages == ["sampler: free"]


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_gathering_follows_the_work_onto_threads(engine):
    with pn.Config(threads=2), gathering(hold=True) as held:
        list(ordered(say, "abc"))
        shielded(lambda: say("d"))
        pl.collect_all([lazily("e"), lazily("f")], engine=engine)
    assert sorted(messages(held)) == list("abcdef")


def test_gathering_follows_the_work_from_a_thread_of_polars(monkeypatch):
    def work():
        with gathering(hold=True) as inner:
            on_callers_thread(lambda: say("errand"))
        return say("own") and inner

    monkeypatch.setattr("polars_nonprob.data.threads.on_foreign_thread", lambda: True)
    with gathering(hold=True) as outer:
        assert messages(on_own_thread(work)) == ["errand"]
    assert messages(outer) == ["own"]


def test_a_gathering_that_has_ended_holds_nothing_back():
    with gathering(hold=True) as held:
        frame, sent = lazily("late"), pickle.dumps(Audience())
    with pytest.warns(pn.NonprobWarning) as issued:
        frame.collect()
        pickle.loads(sent).run(say, "elsewhere")
    assert not held and len(issued) == 2


def test_threads_gather_apart():
    barrier = threading.Barrier(4)

    def work(k):
        with gathering(hold=True) as held:
            barrier.wait(), say(k), barrier.wait()
        return messages(held)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(4))) == [["0"], ["1"], ["2"], ["3"]]

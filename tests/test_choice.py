"""The choice among finalists, with their scores and withheld errors given."""

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import greybox_suite as gb
from greybox_suite.improve.cycle import conclusion
from greybox_suite.improve.cycle.search.choice import Entry, choose
from greybox_suite.improve.discovery.terms import overdraws, unmeasured_amounts

from .examples import DECAY, decay_runs


def finalist(score, changes, error, *, spreads=0, users=False, covered=0.95, standard_error=0.1):
    node = SimpleNamespace(score=SimpleNamespace(total=lambda _: score), n_changes=changes, is_unrepaired=users)
    node.n_dynamic_repairs = changes + spreads
    withheld = SimpleNamespace(error=error, share_covered=covered, p_covered=1e-4)
    withheld.advantage_over = lambda other: (math.log(other.error / error), standard_error)
    return Entry(node, None, withheld=withheld)


@pytest.mark.parametrize(
    ("changes", "error", "stays"), [(0, 0.99, True), (0, 1.01, False), (2, 0.93, False), (2, 0.88, True)]
)
def test_a_falsified_favourite_must_predict_better_than_the_users_model(changes, error, stays):
    favourite, users = finalist(0, changes, error), finalist(500, 0, 1, users=True)
    assert choose([favourite, users], is_unfalsified=False) is (favourite if stays else users)


@pytest.mark.parametrize(("error", "covered", "stays"), [(1.3, 0.95, True), (1.6, 0.95, False), (1.3, 0.5, False)])
def test_an_unfalsified_favourite_gives_way_only_to_clear_evidence(error, covered, stays):
    favourite, users = finalist(0, 1, error, covered=covered), finalist(500, 0, 1, users=True)
    assert choose([favourite, users], is_unfalsified=True) is (favourite if stays else users)


@pytest.mark.parametrize(("lead", "stays"), [(8, False), (12, True)])
def test_a_change_that_passes_every_test_by_a_narrow_lead_must_not_predict_worse(lead, stays):
    favourite, adjusted = finalist(0, 1, 1.1), finalist(lead, 0, 0.95)
    users = finalist(70, 0, 1, users=True)
    assert (choose([favourite, adjusted, users], is_unfalsified=True) is favourite) is stays


@pytest.mark.parametrize(("lead", "stays"), [(3, False), (12, True)])
def test_nor_must_a_spread_that_passes_every_test_by_a_narrow_lead(lead, stays):
    favourite, plain = finalist(0, 0, 1.3, spreads=1), finalist(lead, 0, 1, standard_error=0.3)
    assert (choose([favourite, plain, finalist(70, 0, 1.5, users=True)], is_unfalsified=True) is favourite) is stays


@pytest.mark.parametrize(("lead", "stays"), [(1, False), (12, True)])
def test_a_second_change_needs_the_same_lead_as_a_first(lead, stays):
    favourite, simpler = finalist(0, 2, 1), finalist(lead, 1, 1.01)
    assert (choose([favourite, simpler, finalist(200, 0, 3, users=True)], is_unfalsified=True) is favourite) is stays


@pytest.mark.parametrize(("stopped", "is_trusted"), [(None, True), ("effort", False), ("interrupted", False)])
def test_passing_the_tests_settles_nothing_in_a_search_that_was_cut_short(stopped, is_trusted, monkeypatch):
    cycle, trusted = gb.ModelCycle(DECAY, decay_runs()), []
    assert cycle.run().stopped == "unfalsified"
    monkeypatch.setattr(conclusion, "choose", lambda entries, passes, _: trusted.append(passes) or entries[0])
    cycle._conclusion().result(stopped)
    assert trusted == [is_trusted]


@pytest.mark.parametrize(("changes", "wins"), [(1, True), (2, False)])
def test_a_close_rival_wins_by_predicting_better_unless_it_is_larger(changes, wins):
    favourite, rival = finalist(0, 1, 1), finalist(2, changes, 0.9)
    assert choose([favourite, rival], is_unfalsified=False) is (rival if wins else favourite)


@pytest.mark.parametrize(("drain", "expected"), [(0, False), (1, True)])
def test_an_amount_that_one_run_does_not_measure_can_be_overdrawn_there(drain, expected):
    def fitted(drift):
        keys = {"drift": {"a": drift, "b": "-k*b"}, "observe": {"ya": "a", "yb": "b"}, "parameters": {"k": 0.3}}
        model = gb.Model(**keys, inputs=["a0"], initial={"a": "a0", "b": 1}, noise=0.1, diffusion=0)
        return gb.fit(model, [both, both.assign(a0=0, ya=np.nan)]).core

    t = np.linspace(0, 4, 9)
    both = pd.DataFrame({"t": t, "a0": 5, "ya": 5 * np.exp(-0.3 * t), "yb": np.exp(-0.3 * t)})
    amounts = unmeasured_amounts(fitted("-k*a"))
    assert amounts == ["a"]
    assert overdraws(fitted(f"-k*a - {drain}"), amounts) is expected


def test_a_favourite_that_loses_leaves_the_choice_as_it_would_be_without_it():
    def with_slow_misses(deviance, changes, error):
        entry = finalist(0, changes, error, standard_error=0.3)
        entry.node.score.total = lambda tempering: deviance / tempering + 20 * changes
        return entry

    # The search, whose tempering is limited, ranks them in this order. Tempered in full, the smallest would lead.
    largest, middle, smallest = with_slow_misses(0, 4, 1), with_slow_misses(250, 3, 1), with_slow_misses(550, 2, 1.3)
    assert choose([middle, smallest], is_unfalsified=False, tempering=17) is middle
    assert choose([largest, middle, smallest], is_unfalsified=False, tempering=17) is middle

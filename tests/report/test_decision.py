"""The recommendation, on results that are built from given figures."""

import json

import numpy as np
import pytest
from report.built import built, ends, loser, reached, shift
from report.test_gain_words import shown

from dropel.report.stories import tell
from dropel.report.switching.decision import recommend
from dropel.schema import read_result
from dropel.schema.gains import Gain
from dropel_tasks.errors import SOUNDNESS_CODES

PAIR = {
    "policies": {"a": "always:$x$", "b": "always:{{ 7*7 }}"},
    "baseline": "b",
    "estimator": "ldr",
}


def warned(code, policy=None):
    return {"warnings": [{"code": code, "message": "", "policy": policy}]}


@pytest.mark.parametrize("sense", ["reward", "cost"])
@pytest.mark.parametrize(
    ("gains", "verdict", "words"),
    [
        ((0.5, 0.2), "switch", "Switch from 'old' to 'new': with 95% confidence it gains, even"),
        ((0.5, -0.2), "conditional", "it could lose in the worst case at δ = 0.05"),
        ((0.5, 0.05), "conditional", "that is not clear (about"),
        ((0.5, None), "conditional", "cannot say whether it does at δ = 0.05"),
        ((0.05, -0.2), "undecided", "more rows should settle it"),
        ((-0.05, -0.2), "undecided", "more rows should settle it"),
        ((0.001, -0.2), "undecided", "even 100 times the data may not tell"),
        ((0.0, -0.2), "undecided", "even 100 times the data may not tell"),
        ((None, None), "undecided", "cannot say what that gains"),
        ((-0.5, -0.7), "keep", "Don't switch from 'old': with 95% confidence, 'new' loses."),
    ],
)
def test_the_terminal_the_notebook_and_the_page_open_with_it(gains, verdict, words, sense):
    result = built({"new": gains}, sense=sense)
    found = recommend(result)
    assert found.verdict == verdict and words in found.message
    assert (found.more_rows is not None) == ("more rows" in found.message)
    terminal, notebook, page = shown(result)
    assert terminal.startswith(found.message) and notebook.startswith(found.message)
    assert found.message in page


@pytest.mark.parametrize("code", sorted(SOUNDNESS_CODES))
def test_no_unsound_figure_says_switch(code):
    # A gain that clears 0 by more than a standard error outweighs one influential row.
    gains = [{"new": (0.14, 0.14)}] * (code == "influential_rows")
    for policy in (None, "new", "old"):
        found = recommend(built(*gains, **warned(code, policy)))
        assert found.verdict in ("undecided", "conditional") and code in found.message
    assert recommend(built(*gains, **warned(code, "another"))).verdict == "switch"


def test_a_doubt_about_the_tails_spares_the_gain_with_no_shift():
    assert recommend(built(**warned("thin_tail"))).verdict == "conditional"
    assert recommend(built(**warned("thin_tail"), curve=True)).verdict == "switch"
    assert recommend(built(**warned("clipped"), curve=True)).verdict == "undecided"
    assert recommend(built({"new": (-1, -2)}, **warned("clipped"))).verdict == "undecided"


def test_a_warning_about_a_large_shift_does_not_hide_one_about_the_mean(evaluate, log):
    wild, column = log.copy(), log.columns[2]
    wild.loc[wild.index[wild.arm == "$x$"][0], column] = -500.0
    result = evaluate(**PAIR | {"estimator": "snips"}, log=wild, delta=[0, 0.5]).to_dict()
    starts = {one["code"]: one.get("from_delta") for one in result["warnings"]}
    assert (starts["influential_rows"], starts["heavy_tail"]) == (0, 0.5)
    assert "influential_rows" in result["recommendation"]["message"]


def test_the_safest_sound_policy_is_preferred_to_the_highest():
    gains = {"risky": (0.9, -0.5), "safe": (0.4, 0.3), "doubted": (2.0, 1.5), "old2": (0, 0)}
    found = recommend(built(gains, same=["old2"], **warned("low_overlap", "doubted")))
    assert (found.verdict, found.policy) == ("switch", "safe") and "best of 3" in found.message


def test_a_policy_with_no_answer_does_not_hide_one_that_loses():
    found = recommend(built({"absent": (None, None), "new": (-0.5, -0.7)}))
    assert (found.verdict, found.policy) == ("keep", "new")


def test_the_luckiest_of_many_useless_policies_is_seldom_recommended():
    result, random = built(curve=True), np.random.default_rng(0)
    verdicts, alone = [], []
    for draws in random.normal(scale=0.1 / 1.96, size=(400, 20)).tolist():
        gains = [
            Gain(policy=f"p{at}", baseline="old", delta=0, gain=gain, status="ok", **ends(gain))
            for at, gain in enumerate(draws)
        ]
        verdicts.append(recommend(result, gains).verdict)
        alone.append(max(draws) > 0.1)
    assert verdicts.count("switch") / 400 <= 0.05 and np.mean(alone) > 0.3


def test_copies_and_simultaneous_intervals_need_no_allowance():
    close = {"a": (0.11, 0.11), "b": (0.105, 0.105)}
    assert "could be luck" in recommend(built(close)).message
    assert recommend(built(close, settings={"simultaneous": True})).verdict == "switch"
    assert recommend(built(dict.fromkeys("ab", close["a"]))).verdict == "switch"


def test_the_rows_that_it_asks_for_settle_it_four_times_in_five():
    result = built({"new": (0.05, 0.0)})
    growth = 1 + recommend(result).more_rows / result.rows
    margin = 0.1 / growth**0.5
    draws = np.random.default_rng(0).normal(0.05, margin / 1.96, 20_000)
    assert np.mean(draws > margin) == pytest.approx(0.8, abs=0.02)
    clustered = recommend(built({"new": (0.05, 0.0)}, settings={"cluster": "shop"}))
    assert "about 8.2 times as many clusters" in clustered.message


def test_it_names_the_worlds_that_it_speaks_of():
    assert "in the target population" in recommend(built(shift=shift(target_rows=9))).message
    assert "though some groups lose" in recommend(built(losers=[loser("a")])).message
    (end,) = reached("ok", "odds", 1.4, 1.2, 1.6)
    end |= {"gain": 0.4, "gain_ci_low": 0.3, "gain_ci_high": 0.5}
    hidden = {"shift": shift(confounding=2.0), "confounding_breakdowns": [end], "curve": True}
    message = recommend(built({"new": (-0.5, -0.9)}, **hidden)).message
    assert "only if the log misses no strong cause" in message and "L = 2" in message


@pytest.mark.parametrize(("sense", "verdict"), [("reward", "conditional"), ("cost", "keep")])
def test_a_result_from_before_gains_is_judged_by_its_means_and_not_its_floors(sense, verdict):
    document = built(floors=(0.5, 0.5), sense=sense).to_dict(exclude=["gains"])
    assert recommend(read_result(document)).verdict == verdict


def test_with_no_baseline_it_says_what_to_add():
    result = built({}, settings={})
    assert recommend(result) is None and "--baseline logged" in tell(result).answer[0]


def test_under_a_forecast_it_judges_at_the_radius_of_the_gain(evaluate, tmp_path):
    radii = {("a", None): 3.0, ("b", None): 2.0, ("a", "b"): 0.01}
    forecasts = [{"policy": p, "baseline": b, "delta": delta} for (p, b), delta in radii.items()]
    stored = {"kind": "calibrate", "format_version": 1, "divergence": "kl", "forecasts": forecasts}
    (tmp_path / "result.json").write_text(json.dumps(stored), encoding="utf-8")
    result = evaluate(**PAIR, delta_from=tmp_path, delta_rule="forecast").to_dict()
    assert [result["recommendation"][key] for key in ("verdict", "delta")] == ["switch", 0.01]


@pytest.mark.slow
def test_a_run_stores_it_whatever_the_radii(evaluate):
    for radii in ([3.0], [0, 3.0]):
        result = evaluate(**PAIR, delta=radii)
        stored = result.to_dict()["recommendation"]
        assert (stored["verdict"], stored["policy"], stored["delta"]) == ("conditional", "a", 3)
        assert " ".join(str(result).split()).startswith(stored["message"])

"""What is said of gains, segments and hidden causes follows from the result's figures."""

import io

import pytest
from report.built import STORED, bound, built, loser, reached, segment, shift
from report.test_pages import MARKUP, Parsed

import dropel
from dropel.report import render
from dropel.report.blocks import Curves, Table
from dropel.report.stories import tell
from dropel.schema import read_result

FEATURES = [{"feature": "income", "odds": 3.0}, {"feature": "age", "odds": 1.4}]


def opening(*gains, **keys):
    return " ".join(tell(built(*gains, **keys)).answer)


def shown(result):
    """The terminal's text, the notebook's and the page's."""
    public = dropel.Result(result.to_dict())
    texts = repr(public), Parsed(public._repr_html_()).text, Parsed(render(result)).text
    return [" ".join(text.split()) for text in texts]


@pytest.mark.parametrize(
    ("gain", "sense", "words"),
    [
        (0.5, "reward", "raises"),
        (0.5, "cost", "lowers"),
        (-0.5, "reward", "lowers"),
        (-0.5, "cost", "raises"),
    ],
)
def test_the_gain_follows_the_recommendation(gain, sense, words):
    text = tell(built({"new": (gain, gain - 0.3)}, sense=sense)).answer[1]
    assert f"With no shift, 'new' {words} the mean spend by 0.500 (95% interval 0.400" in text


def test_a_gain_within_the_noise_is_not_claimed():
    ends = reached("ok", at=0.001, low=0.0, high=0.01)
    text = opening({"new": (0.05, -0.05)}, gain_breakdowns=ends)
    assert "With no shift, the gain of 'new' is +0.050" in text and "raises" not in text
    assert "If the gain is real, it survives" in text


def test_a_higher_floor_is_not_called_better_nor_taken_for_a_gain():
    terminal, notebook, page = shown(built({"new": (-0.22, -0.6)}, floors=(-0.22, 0.21)))
    assert "floor" not in terminal + notebook and "no bound on what a switch gains" in page
    assert page.index("'new' loses") < page.index("higher floor")


def test_a_worst_case_below_zero_is_only_a_possible_loss():
    text = opening({"new": (0.5, -0.5)})
    assert "it could lose in the worst case" in text and "'new' loses" not in text
    assert "In the worst case at δ = 0.05, the gain is -0.500" in text


@pytest.mark.parametrize(
    ("ends", "kind", "words"),
    [
        (reached("ok", at=0.05, low=0.02, high=0.09), None,
         "up to δ = 0.05 (95% interval 0.02 to 0.09), at which a 10% event could become a 21%"),
        (reached("ok", at=0.05, low=0.02), "contexts",
         "0.02 or more), at which a group that is 10% of cases could grow to 21%"),
        (reached("beyond", low=2.5), "contexts", "at least δ = 2.5, at which a group"),
        (reached("beyond", low=0.0), None, "If the gain is real, it survives every shift that"),
        (reached("ok", at=0.6, low=0.0), None, "cannot tell how large a shift the gain survives"),
        (reached("never"), None, "The gain survives any shift."),
        (reached("never", low=0.2), None, "any shift by the estimate, and clearly up to δ = 0.2"),
        (reached("unsupported"), None, "cannot say how large a shift that survives"),
    ],
)  # fmt: skip
def test_the_shift_that_the_gain_survives_is_put_in_plain_words(ends, kind, words):
    assert words in opening(gain_breakdowns=ends, shift=kind and shift(kind))


def test_a_threshold_that_no_tried_shift_reaches_is_not_said_to_be_missed():
    (end,) = reached("beyond", low=2.0)
    text = opening(breakdowns=[end | {"against": "threshold", "level": 0.0}])
    assert "No shift that was tried makes 'new' worse than the threshold of 0." in text


def test_identical_policies_are_called_the_same():
    ends = reached("already_below", at=0.0, low=0.0, high=0.0)
    result = built({"new": (0, 0)}, floors=(0, 0), same=["new"], gain_breakdowns=ends, losers=[])
    assert tell(result).answer[0].startswith("Don't switch from 'old': 'new' is the same")
    for text in shown(result):
        assert not [w for w in ("not clear", "cannot tell", "survives", "no group") if w in text]


def test_many_policies_are_counted_and_the_best_is_described():
    gains = {"a": (0.2, 0.1), "b": (0.9, 0.1), "c": (-1, -2), "d": (0, -1), "e": (0, 0)}
    text = opening(gains, same=["e"])
    assert text.startswith("Switch from 'old' to 'b' (the best of 4) only if")
    assert "clear gain for 'a'; a clear loss for 'c'; no clear gain for 'd'; no change for" in text


@pytest.mark.parametrize(
    ("given", "said", "unsaid"),
    [
        (None, "Both who turns up and how they respond", "is missed"),
        (shift("contexts"), "that the models cannot tell apart is missed", "Both who"),
        (shift("rewards"), "not who turns up", "is missed"),
        (shift("contexts", reward_delta=0.02), "a radius of its own, 0.02", "stays as it was"),
        (shift(target_rows=1200), "the target population (1,200 rows)", "stays as it was"),
        (shift(confounding=1.5), "a factor of up to L = 1.5", "stays as it was"),
    ],
)
def test_it_says_what_may_shift(given, said, unsaid):
    results = [built(shift=given)] + [built({}, shift=given)] * (given is not None)
    for text in (text for result in results for text in shown(result)):
        assert said in text and unsaid not in text


def test_it_names_who_loses_and_claims_no_search_that_was_not_made():
    assert "One group loses under 'new': plan is gold (15% of the log), whose gain is -0.400" in (
        opening(losers=[loser("plan is gold")])
    )
    assert "found no group" in opening()
    for unsought in ({"settings": {"estimator": "snips"}}, {"shift": shift(target_rows=9)}):
        assert "found no group" not in opening(**unsought)


def test_segments_are_sorted_into_those_that_lose_and_those_that_may():
    parts = [segment("a", 0.5), segment("b", -0.5), segment("c", 0.0), segment("a", -1, delta=0.05)]
    assert (
        "By segment, it clearly loses for 'plan: b'; it shows no clear gain for 'plan: c'; it "
        "clearly gains for the rest. If each segment shifts by δ = 0.05, it could lose for "
        "every segment."
    ) in opening(segments=parts)
    assert "it clearly gains for every segment." in opening(segments=parts[:1])
    for text in shown(built(segments=parts)):
        assert "-0.600 to -0.400" in text and "hold together" in text
    for text in shown(built({}, segments=[segment("a", None, "old")])):
        assert "plan: a" in text and "1.400 to 1.600" in text


@pytest.mark.parametrize(
    ("ends", "words"),
    [
        (reached("ok", "odds", 1.8, 1.5, 2.2),
         "L = 1.80 (95% interval 1.50 to 2.2). One as strong as the logged feature 'income'"),
        (reached("ok", "odds", 1.2, 1.0, 1.5), "feature 'age' (L = 1.40) would be enough"),
        (reached("ok", "odds", 4.0, 3.5), "3.5 or more). No logged feature is that strong"),
        (reached("beyond", "odds", low=50.0), "a factor of more than L = 50"),
    ],
)  # fmt: skip
def test_the_hidden_cause_that_undoes_the_gain_stands_beside_the_features(ends, words):
    hidden = {"shift": shift(confounding=1.5), "feature_odds": FEATURES}
    assert words in opening(**hidden, confounding_breakdowns=ends)
    assert "3.0 for 'income' and 1.40 for 'age'" in opening({}, **hidden)


def test_a_pessimistic_bound_is_not_taken_for_the_gain():
    hidden = {"gains": {"new": (-0.5, -0.9)}, "shift": shift(confounding=2.0)}
    assert "'new' could lose in the worst case at δ = 0.05 and L = 2" in opening(**hidden)
    bounds = [bound(2, -0.5, 1.3), bound(2, 1.0, 3.0, baseline=None)]
    (end,) = reached("ok", "odds", 1.4, 1.2, 1.6)
    end |= {"gain": 0.4, "gain_ci_low": 0.3, "gain_ci_high": 0.5}
    for text in shown(built(**hidden, confounding_bounds=bounds, confounding_breakdowns=[end])):
        assert "With no shift and no hidden cause, 'new' raises the mean spend by 0.400" in text
        assert "Worst-case gain over 'old', with L = 2" in text
        assert "and L = 2, the gain is -0.900" in text and "-0.60 to +1.40" in text


def test_gains_that_are_unsupported_get_no_number_and_no_curve():
    result = built({"new": (0.5, None)}, gain_breakdowns=reached("unsupported"))
    for text in shown(result):
        assert "no answer" in text and "the gain is" not in text and "None" not in text
    assert "worst-case gain over 'old' against" not in render(result)


def test_the_curve_holds_the_gains_and_marks_where_they_end():
    result = built({"new": (0.5, -0.2)}, gain_breakdowns=reached("ok", at=0.03, low=0.01, high=0.1))
    public = dropel.Result(result.to_dict())
    curve, _, flag = public.plot("gains").axes[0].lines
    assert (list(curve.get_ydata()), list(flag.get_xdata())) == ([0.5, -0.2], [0.03])
    assert list(public.plot().axes[0].lines[0].get_ydata()) == [2.5, 1.3]
    assert "worst-case gain over &#39;old&#39; against" in render(result)
    with pytest.raises(dropel.InputError, match="no chart 'segments'"):
        public.plot("segments")


def test_the_frame_of_gains_carries_the_warnings_about_either_policy():
    doubts = [{"code": f"of_{name}", "message": "", "policy": name} for name in ("old", "other")]
    frame = dropel.Result(built(warnings=doubts).to_dict()).to_frame("gains")
    assert (list(frame["gain"]), set(frame["warnings"])) == ([0.5, 0.2], {"of_old"})


@pytest.mark.slow
def test_users_text_stays_text():
    name, column, group, feature = (f"{MARKUP}$x_{{$\x1b[2J[b]{n}" for n in range(4))
    result = built(
        {name: (0.5, 0.2)},
        segments=[segment(MARKUP, -1, name, column=column)],
        losers=[loser(group, name)],
        confounding_bounds=[bound(2, 0.5, 0.9, name)],
        feature_odds=[{"feature": feature, "odds": 2.0}],
        confounding_breakdowns=reached("ok", "odds", 1.4, 1.2, 1.6, name),
        confounding_curves=[bound(1, 0.7, 0.7, name), bound(2, -0.5, 0.9, name)],
        real_shifts=[{"environment": feature, "delta": 0.02}],
    )
    for text in shown(result):
        assert "\x1b" not in text and all(f"[2J[b]{n}" in text for n in range(4))
    public = dropel.Result(result.to_dict())
    assert "<script" not in render(result) + public._repr_html_()
    for chart in ("gains", "segments", "confounding"):
        public.plot(chart).savefig(io.BytesIO(), format="png", dpi=30)


@pytest.mark.parametrize(
    ("floors", "sense", "words"),
    [
        ((-0.3, 0.3), "reward", "a lower mean than 'old' with no shift, but a higher floor at"),
        ((-0.3, -0.3), "cost", "a lower mean than 'old' with no shift, and a lower ceiling at"),
        ((0.3, 0.0), "reward", "a higher mean than 'old' with no shift, but which has the higher"),
        ((0.0, 0.3), "reward", "a higher floor than 'old' at δ = 0.05; with no shift it is not"),
    ],
)
def test_a_result_from_before_gains_speaks_of_floors(floors, sense, words):
    document = built(floors=floors, sense=sense).to_dict(exclude=["gains"])
    assert tell(read_result(document)).answer[1].startswith(f"'new' has {words}")
    assert all("Worst-case gain" not in text for text in shown(read_result(STORED)))


def test_no_band_is_drawn_better_than_that_of_a_smaller_shift():
    result = built(
        {"new": (0.5, 0.45)}, segments=[segment("a", 0.5), segment("a", 0.5, delta=0.05)]
    )
    result.gains[1].ci_high = result.segments[1].gain_ci_high = 0.9
    result.estimates[1].ci_high = 9.0
    blocks = [block for section in tell(result).sections for block in section.blocks]
    gains, values = (block.series[0].points for block in blocks if isinstance(block, Curves))
    assert [point.high for point in (*gains, *values)] == [0.6, 0.6, 2.6, 2.6]
    drawn = [one for one in blocks if isinstance(one, Table) and "by segment, at" in one.title]
    assert [table.rows[0].marks[0].high for table in drawn] == [0.6, 0.6]

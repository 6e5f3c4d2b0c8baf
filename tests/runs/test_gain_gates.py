import pytest
from prometheus_client.parser import text_string_to_metric_families
from report.built import built, reached, shift

from dropel.runs.gates import Gate, gates_of
from dropel.runs.metrics import write_metrics
from dropel.settings.evaluate import EvaluateSettings
from dropel_tasks.errors import InputError
from dropel_tasks.stores.locations import Location


def gate_of(text, options, **changes):
    (gate,) = gates_of("evaluate", EvaluateSettings.parse(options | changes | {"gates": text}))
    return gate


@pytest.mark.parametrize("sense", ["reward", "cost"])
@pytest.mark.parametrize(
    ("gate", "status"),
    [
        ("new gains > 0 at 0.05", "pass"),
        ("new gains>0.2 at δ = 0.05", "undecided"),
        ("new gains > 0.35 at 0", "pass"),
        ("new gains > 0.35", "fail"),
        ("gains > 0 at 0", "pass"),
        ("gains > 0", "fail"),
        ("unknown gains > 0 at 0.05", "undecided"),
        ("new gains < 0.7 at 0", "pass"),
    ],
)
def test_the_gain_decides_and_more_is_better_with_a_cost_too(gate, status, sense):
    gains = {"new": (0.5, 0.2), "risky": (0.5, -0.5), "unknown": (0.5, None)}
    judged = Gate.parse(gate).judge(built(gains, floors=(-1, -1), sense=sense))
    assert (judged.status, judged.warnings) == (status, [])
    assert "gain for" in judged.message


def test_beats_still_judges_the_floors_and_says_so():
    result = built({"new": (-0.5, -0.9)}, floors=(-0.5, 0.3))
    judged = Gate.parse("new beats baseline at 0.05").judge(result)
    assert judged.status == "pass" and "the baseline's floor" in judged.message


def test_an_identical_policy_gains_nothing_and_loses_nothing():
    result = built({"new": (0, 0)}, same=["new"])
    assert [Gate.parse(f"gains > {bar}").judge(result).status for bar in (0, -1)] == [
        "fail",
        "pass",
    ]


@pytest.mark.parametrize("name", ["gains", "new gains"])
def test_a_policy_named_like_a_gain_keeps_its_gate(name, options):
    policies = {name: "uniform", "new": "always:b", "old": "always:a"}
    result = built({name: (-0.5, -0.5), "new": (-0.5, -0.5)})
    for text, value, status in ((f"{name} > 0", 2.5, "pass"), (f"{name} gains > 0", -0.5, "fail")):
        judged = gate_of(text, options, policies=policies).judge(result)
        assert (judged.checks[0].policy, judged.checks[0].value) == (name, value)
        assert judged.status == status


@pytest.mark.parametrize(
    ("gate", "changes", "message"),
    [
        ("new gains > 0", {"baseline": None}, "needs a baseline"),
        ("old gains > 0", {}, "the baseline with itself"),
        ("gains > 0", {"policies": {"old": "logged"}}, "the baseline with itself"),
        ("nwe gains > 0", {}, "names the policy 'nwe'"),
        ("new gains > 0 at 0.3", {}, "not in --delta"),
        ("new gains > 0 at 0.05", {"divergence": "chi2"}, "--divergence kl, or --shift contexts"),
        ("new gains > 1", {"estimator": "snips"}, "--estimator ldr; .* 'new gains > 1 at 0'.$"),
        ("gains > 0", {"estimator": "ips", "delta": None}, "'gains > 0 at 0', with 0 in --delta"),
        ("gains > 0", {"estimator": "dm", "divergence": "chi2"}, "ldr --divergence kl"),
    ],
)
def test_a_gain_that_the_run_would_lack_is_refused_before_any_work(gate, changes, message, run):
    steps = []
    with pytest.raises(InputError, match=message):
        run(steps.append, gates=gate, **changes)
    assert not steps


@pytest.mark.parametrize(
    ("gate", "changes"),
    [
        ("new gains > 0 at 0", {"estimator": "snips"}),
        ("new gains > 0", {"estimator": "snips", "delta": 0}),
        ("new gains > 0", {"divergence": "chi2", "shift": "contexts"}),
    ],
)
def test_the_nearest_commands_work(gate, changes, run):
    assert run(gates=gate, **changes).exit_code == 0


@pytest.mark.parametrize(
    ("gate", "given", "is_wrong"),
    [
        ("new gains < 5 at 0.05", None, True),
        ("gains < 5", None, True),
        ("new gains < 5 at 0", shift("contexts"), False),
        ("new gains < 5 at 0", shift("contexts", reward_delta=0.1), True),
        ("new gains < 5 at 0", shift(confounding=2), True),
        ("new < 5 at 0", shift(confounding=2), True),
    ],
)
def test_a_worst_case_gain_is_no_upper_bound(gate, given, is_wrong):
    judged = Gate.parse(gate).judge(built(shift=given))
    assert (judged.status, judged.warnings) == ("pass", ["gate_direction"] * is_wrong)


def test_a_doubt_about_the_baseline_bears_on_the_gain():
    result = built(warnings=[{"code": "thin_tail", "message": "", "policy": "old"}])
    assert Gate.parse("new gains > 0").judge(result).warnings == ["thin_tail"]


def test_gains_only_add_series_to_the_metrics(tmp_path):
    def series(result):
        write_metrics(Location("job.prom", str(tmp_path / "job.prom")), result, 1.0)
        families = text_string_to_metric_families((tmp_path / "job.prom").read_text())
        return {
            (one.name, one.labels.get("policy"), one.labels.get("delta")): one.value
            for family in families
            for one in family.samples
            if "timestamp" not in one.name
        }

    result = built({"new": (0.5, None)}, gain_breakdowns=reached("ok", at=0.03, low=0.01))
    before = series(result.model_copy(update={"gains": [], "gain_breakdowns": []}))
    assert series(result) == before | {
        ("dropel_gain", "new", "0.0"): 0.5,
        ("dropel_gain_ci_low", "new", "0.0"): 0.4,
        ("dropel_gain_ci_high", "new", "0.0"): 0.6,
        ("dropel_gain_breakdown", "new", None): 0.03,
        ("dropel_gain_breakdown_ci_low", "new", None): 0.01,
    }


def test_a_confounded_run_keeps_the_ordinary_gain_beside_the_bound_that_is_gated(run):
    plain = run(delta=0).result.gains[0]
    hidden = run(delta=0, confounding=3, gates=f"new gains > {plain.ci_low}")
    start = hidden.result.confounding_breakdowns[0]
    assert (start.gain, start.gain_ci_low) == pytest.approx((plain.gain, plain.ci_low), abs=0.01)
    assert hidden.exit_code == 3

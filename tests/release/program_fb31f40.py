"""A program written against commit fb31f40, using every argument that it added. Do not update it.

It works in the current folder, and uses only what that release made public.
"""

import random
from pathlib import Path

import pandas as pd
from release import program_1d85710 as earlier

ITEMS = pd.DataFrame({"arm": ["call", "mail", "wait"], "price": [3.0, 1.0, 0.0], "loud": [1, 0, 0]})

FITTING = {"folds": 2, "backend": "serial"}
PLAIN = earlier.PLAIN | FITTING
NO_PROPENSITY = {name: PLAIN[name] for name in PLAIN if name != "propensity"}
PAIR = {"policies": {"new": "action:next", "old": "always:wait"}, "baseline": "old"}
SHIFT = {"shift": "contexts", "reward_delta": 0.01}
FORECAST = {"delta_from": "stored/calibration", "delta_rule": "forecast"}
TABLE = {"action_features": "items.csv", "available": "can_"}
LONG = {"log": "long.csv", "decision": "visit", "chosen": "shown", "features": ["age", "price"]}
TWO_ARMS = {"log": "two.csv", "quoting": "backslash"}
TWO_ARMS |= {"propensity": "p_call", "propensity_of": "call"}
ARMS = {"policies": {"new": "always:call", "old": "always:wait"}, "baseline": "old"}
LEARNER = PLAIN | {"restarts": 1, "policy_class": "linear", "candidates": "plug-in"}
LEARNING = LEARNER | {"delta": 0.02}
BUDGET = {"action_costs": "call=3,mail=1", "budget": 0.5}
SITES = {"by": "site", "min_rows": 100, "estimator": "snips"}

# fmt: off
CALLS = {
    "evaluate gains": PLAIN | PAIR | SHIFT | {
        "delta": [0, 0.05], "segments": ["plan"], "gates": ["new gains > 0 at 0.05"],
    },
    "evaluate target": PLAIN | PAIR | FORECAST | {"target": "target.csv"},
    "evaluate confounding": PLAIN | TWO_ARMS | ARMS | {
        "delta": [0, 0.05], "shift": "joint", "confounding": 1.5,
    },
    "evaluate table": PLAIN | TABLE | {
        "policies": {"u": "uniform"}, "delta": [0], "shrink_weights": True,
    },
    "evaluate long": NO_PROPENSITY | LONG | {
        "policies": {"dear": "scores:price"}, "delta": [0.05], "shift": "rewards",
    },
    "learn budget": LEARNING | SHIFT | BUDGET | {"baseline": "always:wait", "segments": ["plan"]},
    "learn target": LEARNER | TWO_ARMS | FORECAST | {"target": "target.csv"},
    "learn table": LEARNING | TABLE,
    "learn long": LEARNING | LONG | {"action_costs": "columns:price", "budget": 1.0},
    "calibrate forecasts": PLAIN | TWO_ARMS | ARMS | SITES | {
        "forecast_level": 0.8, "target": "target.csv", "estimator": "ldr",
    },
    "calibrate table": PLAIN | TABLE | {"target": "target.csv"},
    "calibrate long": PLAIN | LONG | {"by": "site", "min_rows": 100},
    "check two arms": earlier.PLAIN | TWO_ARMS,
    "check table": earlier.PLAIN | TABLE,
    "check long": earlier.PLAIN | LONG,
    "apply budget": {
        "policy": "stored/budget.json", "contexts": "two.csv", "quoting": "backslash",
        "out": "spent.csv",
    },
    "apply table": TABLE | {"policy": "stored/items.json", "contexts": "log.csv", "out": "t.csv"},
    "apply long": {
        "policy": "stored/long.json", "contexts": "long.csv", "decision": "visit",
        "chosen": "shown", "action": "arm", "out": "l.csv",
    },
    "simulate gains": {"scenario": "uneven-gain", "rows": 60, "delta": [0.1], "out": "simulated"},
    "simulate items": {"scenario": "items", "rows": 60, "delta": [0], "out": "simulated"},
    "history gains": {"runs": "stored/runs"},
}
# fmt: on

# A call, a table of its result, and a chart.
VIEWS = [
    ("evaluate gains", "gains", "gains"),
    ("evaluate gains", "segments", "segments"),
    ("evaluate confounding", "confounding_bounds", "confounding"),
    ("calibrate forecasts", "forecasts", "forecast"),
]
LEARNED = {
    "baseline": {"policy_class": "tree", "baseline": "always:wait", "shift": "contexts"},
    "nested": {"baseline": "file:stored/baseline.json", "min_probability": 0.05},
    "budget": BUDGET | {"baseline": "probs:p_", "budget": 1.0, "shift": "contexts"},
    "available": {"policy_class": "tree", "available": "can_"},
    "items": TABLE | {"policy_class": "mlp", "policy_features": "age,price"},
    "long": LONG | {"action_costs": "columns:price", "budget": 1.0},
}
DAILY = PLAIN | PAIR | {"delta": 0.05, "gates": "new gains > 0"}
CALIBRATED = PLAIN | PAIR | SITES
KEPT_RESULTS = [
    "evaluate gains", "evaluate target", "evaluate confounding", "learn budget", "learn long",
    "check long", "apply budget", "simulate gains", "history gains",
]  # fmt: skip


def write_logs():
    earlier.write_logs()
    draw, log = random.Random(1).random, pd.read_csv("log.csv")
    log["site"] = log.index % 4
    log["gain"] = (log["gain"] + 0.2 * log["site"]).round(3)
    log = log.assign(can_call=1, can_wait=1)
    log["can_mail"] = [int(arm == "mail" or draw() < 0.8) for arm in log["arm"]]
    log.to_csv("log.csv", index=False)
    ITEMS.to_csv("items.csv", index=False)
    log[[draw() < age / 80 for age in log["age"]]].to_csv("target.csv", index=False)

    two = log[log["arm"] != "mail"].assign(note='said "no, thanks"')
    Path("two.csv").write_text(two.to_csv(index=False, doublequote=False, escapechar="\\"), "utf-8")

    visits = log[["age", "plan", "site", "arm", "gain", "chance"]].rename(columns={"arm": "taken"})
    long = visits.rename_axis("visit").reset_index().merge(ITEMS, how="cross")
    long["shown"] = (long.pop("taken") == long["arm"]).astype(int)
    long.assign(gain=long["gain"].where(long["shown"] == 1)).to_csv("long.csv", index=False)


def decisions(name, policy):
    contexts = earlier.contexts()[-16:].fillna({"p_call": 0.5, "p_mail": 0.25, "p_wait": 0.25})
    contexts = contexts.drop(columns=["can_call", "can_mail", "can_wait"])
    on_offer = [[True, row % 2 == 0, row % 3 > 0] for row in range(len(contexts))]
    decided = {part: getattr(policy, part) for part in ("actions", "features", "rules")}
    given = {"available": on_offer}
    if name in ("items", "long"):
        given["action_features"] = ITEMS.assign(arm=["call", "mail", "text"], price=[3, 1, 0.5])
        long = pd.read_csv("long.csv")[:30]
        decided |= {
            "action_features": policy.action_features,
            "scores": policy.scores(contexts, action_features=given["action_features"]).tolist(),
            "long chosen": policy.predict(long, decision="visit").tolist(),
            "long chances": policy.predict_proba(long, decision="visit").tolist(),
        }
    return decided | {
        "chosen": policy.predict(contexts, seed=3, **given).tolist(),
        "chances": policy.predict_proba(contexts, **given).tolist(),
    }

"""Writes `stored`, in an empty folder, with commit 1d85710's pipeline and tasks on PYTHONPATH."""

import json
import shutil
from pathlib import Path

import program

import dropel

PLAIN = program.PLAIN | {"folds": 2, "backend": "serial"}
LEARNING = PLAIN | {"features": "age,plan,zip,spend", "categorical": "zip", "restarts": 1}
CLASSES = {
    "mlp": {"policy_class": "mlp", "candidates": "plug-in", "min_probability": 0.05},
    "linear": {"policy_class": "linear", "candidates": "cdr", "allowed_actions": "call,wait"},
    "tree": {"policy_class": "tree", "candidates": "plug-in", "policy_features": "age,plan"},
    "constant": {"candidates": "constant"},
}


def decisions(name):
    dropel.learn(**LEARNING | CLASSES[name], delta=0.1).policy.save(f"stored/{name}.json")
    policy = dropel.load_policy(f"stored/{name}.json")
    return {
        **{part: getattr(policy, part) for part in ("actions", "features", "rules")},
        "chosen": policy.predict(program.contexts()).tolist(),
        "chances": policy.predict_proba(program.contexts()).tolist(),
    }


if __name__ == "__main__":
    program.write_logs()
    Path("stored/calibration").mkdir(parents=True)
    dropel.calibrate(**PLAIN, by="site", out="calibration")
    shutil.copy("calibration/result.json", "stored/calibration")
    daily = program.CALLS["evaluate weighted"] | {"runs": "stored/runs", "gates": "a > 0"}
    dropel.evaluate(**daily, as_of="2024-03-01")
    jobs = dict.fromkeys(name.split()[0] for name in program.CALLS)
    found = {"names": dropel.__all__, "history": dropel.history("stored/runs").to_dict()["history"]}
    found |= {f"policy {name}": decisions(name) for name in CLASSES}
    found |= {f"arguments {job}": program.defaults(job) for job in jobs}
    found |= {f"choices {job}": sorted(program.choices(job)) for job in jobs}
    for name in program.CALLS:
        result = program.in_python(*program.options_of(name))
        found[f"keys {name}"] = sorted(program.keys(result.to_dict()))
        found[f"columns {name}"] = list(result.to_frame())
    weighted = program.in_python(*program.options_of("evaluate weighted"))
    found["weighted values"] = list(weighted.to_frame()["value"])
    shutil.rmtree("stored/runs/.dropel")
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
    Path("stored/expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

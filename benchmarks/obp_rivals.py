"""Open Bandit Pipeline's estimates, for benchmarks.items. It runs in an environment with `obp`.

Each line of its input names an .npz file of one log. It answers each with a line of JSON.
"""

import json
import sys
import warnings

import numpy as np
from lightgbm import LGBMClassifier, LGBMRegressor
from obp import ope

LAMBDAS = [10.0, 100.0, 1000.0, 10_000.0]


def predictions(log, needed):
    """From its RegressionModel on LightGBM in 3 folds, asked only about the pairs that count."""
    context, action, reward, items = (log[key] for key in ("context", "action", "reward", "items"))
    is_click = set(np.unique(reward)) <= {0, 1}
    found, fold = np.zeros(needed.shape), np.arange(len(action)) % 3
    for k in range(3):
        sizes = {"num_leaves": 8, "n_estimators": 60} if is_click else {}
        base = (LGBMClassifier if is_click else LGBMRegressor)(verbosity=-1, n_jobs=1, **sizes)
        model = ope.RegressionModel(base, len(items), action_context=items)
        model.fit(context[fold != k], action[fold != k], reward[fold != k])
        row, item = np.nonzero(needed & (fold == k)[:, None])
        booster = model.base_model_list[0].booster_
        found[row, item] = booster.predict(np.c_[context[row], items[item]], num_threads=1)
    return found[:, :, None]


def estimates(log):
    items, every = np.arange(len(log["items"])), np.arange(len(log["action"]))
    policies = {key[7:]: log[key] for key in log if key.startswith("policy_")}
    policies = {name: p if p.ndim == 2 else p[:, None] == items for name, p in policies.items()}
    needed = np.any([one > 0 for one in policies.values()], axis=0)
    needed[every, log["action"]] = True
    fitted, found = predictions(log, needed), {}
    for name, policy in policies.items():
        # To save time, each row keeps the logged item, first, and those that the policy may take.
        rank = np.where(log["action"][:, None] == items, 0, 2 - (policy > 0)).astype(np.int8)
        kept = every[:, None], np.argsort(rank, 1, "stable")[:, : (rank < 2).sum(axis=1).max()]
        given = {"action": 0 * every, "reward": log["reward"], "pscore": log["pscore"]}
        given["action_dist"] = 1.0 * policy[kept][:, :, None]
        given["estimated_rewards_by_reg_model"] = fitted[kept]
        estimators = {
            "DM": ope.DirectMethod(),
            "SNIPW": ope.SelfNormalizedInverseProbabilityWeighting(),
            "DR": ope.DoublyRobust(),
            "SNDR": ope.SelfNormalizedDoublyRobust(),
            "Switch-DR": ope.SwitchDoublyRobustTuning(lambdas=[x**0.5 for x in LAMBDAS]),
            "DRos": ope.DoublyRobustWithShrinkageTuning(lambdas=list(LAMBDAS)),
        }
        found[name] = {
            t: float(one.estimate_policy_value(**given)) for t, one in estimators.items()
        }
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(json.dumps(estimates(dict(np.load(line.strip())))), flush=True)

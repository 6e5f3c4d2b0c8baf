"""How often the forecasts of `calibrate` hold, how loose they are, and what they cost.

    python -m benchmarks.forecasts [sites] [periods] [logs] [real] [cost] [--shared ../shared]

`sites` and `periods` study the model on arrays of estimates. `logs` runs whole jobs on awkward
logs. Each takes the true coverage of a bound from the known law of a new environment.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import dropel
from benchmarks import pages
from dropel.inference.forecast import predict, tail_of

LEVEL = 0.9
LAWS = {  # of the sites' effects, each with variance 1
    "normal": stats.norm(),
    "t, 3 degrees": stats.t(3, scale=3**-0.5),
    "Laplace": stats.laplace(scale=0.5**0.5),
    "skewed down": stats.pearson3(-2),
}
DRIFTS = {  # the deviations of a period's own effect, of its lasting step, and of the trend
    "none": (0, 0, 0),
    "passing effects": (1, 0, 0),
    "random walk": (0, 1, 0),
    "falling trend": (0.3, 0, -0.5),
    "all three": (1, 0.5, -0.3),
}
QUICK = {"action": "action", "reward": "reward", "by": "site", "min_rows": 10**9}
PAIR = {"policies": {"new": "always:1", "old": "always:0"}, "baseline": "old"}


def bound_of(values, errors, times=None):
    return predict(values, errors, times).new.quantile(tail_of(LEVEL))[0]


def sites(rng, draws=300):
    """Each cell is the lowest coverage among three ratios of noise to the sites' spread."""
    linked = {"normal, the noisy worse": -0.7, "normal, the noisy better": 0.7}
    for name in (*LAWS, *linked):
        law, link = LAWS.get(name, LAWS["normal"]), linked.get(name, 0.0)
        row = {"Site effects": name}
        for count in (5, 10, 30, 100):
            covered = []
            for noise in (0.2, 1, 3):
                noisiness = rng.standard_normal((draws, count))
                errors = noise * np.exp(0.5 * noisiness)
                effects = link * noisiness + (1 - link**2) ** 0.5 * law.rvs(errors.shape, rng)
                values = effects + errors * rng.standard_normal(errors.shape)
                covered.append(law.sf([*map(bound_of, values, errors)]).mean())
            row[f"{count} sites"] = f"{min(covered):.1%}"
        yield row


def periods(rng, draws=100):
    """Each cell has the coverage, and that of a forecast which ignores the order."""
    for name, (passing, step, trend) in DRIFTS.items():
        row = {"Drift": name}
        for count in (6, 12, 36):
            covered, errors, times = [], np.full(count, 0.5), np.arange(count + 1.0)
            for _ in range(draws):
                level = np.cumsum(trend + step * rng.standard_normal(count))
                values = level + np.hypot(passing, errors) * rng.standard_normal(count)
                law = stats.norm(level[-1] + trend, np.hypot(passing, step) or 1e-9)
                covered.append(law.sf([bound_of(values, errors, one) for one in (times, None)]))
            row[f"{count} periods"] = "{:.0%} ({:.0%})".format(*np.mean(covered, axis=0))
        yield row


def awkward_log(kind, rng, count=30):
    """A log, its options, and draws of a new site's true value of action 1 and gain over 0."""
    sizes = {"tiny sites": (8, 1.0), "rare events": (400, 0.7)}.get(kind, (60, 0.7))
    site = np.repeat(
        np.arange(count), np.ceil(rng.lognormal(np.log(sizes[0]), sizes[1], count)).astype(int)
    )
    level, lift = 0.4 * rng.standard_normal((2, count + 20_000)) * [[1], [0.5]]
    chance = expit(3 * level[site]) if kind == "sites log differently" else 0.5
    action, x = (rng.random(len(site)) < chance).astype(int), rng.standard_normal(len(site))
    unit = 6 * site + rng.integers(6, size=len(site))
    means = np.array([level, level + 0.3 + lift])
    reward = means[action, site] + x + rng.standard_normal(len(site))
    options = {"features": "x"} | ({} if kind == "sites log differently" else {"propensity": 0.5})
    if kind == "rare events":  # a cost, whose upper tail is the long one
        means = -expit(means - 4.5)
        reward = (rng.random(len(site)) < -means[action, site]).astype(float)
        options |= {"reward": None, "cost": "reward"}
    if kind == "clusters in sites":
        reward += 0.7 * rng.standard_normal(6 * count)[unit]
    options |= {
        "clusters in sites": {"cluster": "unit"},
        "sites as clusters": {"cluster": "site"},
    }.get(kind, {})
    log = pd.DataFrame({"site": site, "unit": unit, "x": x, "action": action, "reward": reward})
    return log, options, (means[1, count:], np.diff(means[:, count:], axis=0)[0])


def logs(rng, draws=60):
    kinds = ("tiny sites", "rare events", "sites log differently")
    for kind in (*kinds, "clusters in sites", "sites as clusters"):
        found = []
        for _ in range(draws):
            log, options, (values, gains) = awkward_log(kind, rng)
            result = dropel.calibrate(log, **QUICK | PAIR | options, folds=2, backend="serial")
            value, _, gain = result.to_dict()["forecasts"]
            bound = -value["bound"] if "cost" in options else value["bound"]
            held = [one["held"] / one["environments"] for one in (value, gain)]
            found.append([np.mean(values >= bound), np.mean(gains >= gain["bound"]), *held])
        names = ("Value covered", "Gain covered", "Value's backtest", "Gain's backtest")
        yield {"Log": kind} | {
            name: f"{one:.0%}" for name, one in zip(names, np.mean(found, 0), strict=True)
        }


def raw_bound(means, errors):
    """A plain random-effects model with a flat prior on the deviation, by simulation."""
    rng, taus = np.random.default_rng(0), np.linspace(1e-4, 10 * np.std(means), 4000)[:, None]
    weights = 1 / (taus**2 + errors**2)
    precision = weights.sum(axis=1)
    centre = weights @ means / precision
    misfit = (weights * (means - centre[:, None]) ** 2 - np.log(weights)).sum(axis=1)
    chances = np.exp(-(misfit - misfit.min()) / 2) / precision**0.5
    at = rng.choice(len(taus), 400_000, p=chances / chances.sum())
    spread = np.sqrt(taus[at, 0] ** 2 + 1 / precision[at])
    return np.quantile(rng.normal(centre[at], spread), 1 - LEVEL)


def raw_distance(log, reward, by, arm, baseline):
    """How far the bound from raw site means lies below the raw pooled figure."""
    pooled, means, variances = 0, 0, 0
    for sign, one in ((1, arm), (-1, baseline)):
        if one is not None:
            rows = log[log.arm == one]
            own = rows.groupby(by)[reward].agg(["mean", "sem"]).query("sem > 0")
            pooled += sign * rows[reward].mean()
            means, variances = means + sign * own["mean"], variances + own["sem"] ** 2
    return pooled - raw_bound(means.dropna().to_numpy(), variances.dropna().to_numpy() ** 0.5)


def real(shared, names=None):
    """Every arm's value, and its gain over the control."""
    stroke, every = (pd.read_csv(shared / "data" / name) for name in ("stroke.csv", "sites.csv"))
    features = "age,sex,systolic_bp,conscious,stroke_type,atrial_fibrillation"
    studies = {"stroke": (stroke, "outcome", "country", features, "no_aspirin+no_heparin")}
    for name, log in every.groupby("study"):
        studies[name] = (log, "rating", "site", "gender,ideology", log.arm.min())
    for name in names or studies:
        log, reward, by, features, control = studies[name]
        result = dropel.calibrate(
            log, action="arm", reward=reward, features=features, by=by, min_rows=10**9,
            policies={arm: f"always:{arm}" for arm in sorted(set(log.arm))}, baseline=control,
            backend="serial",
        ).to_dict()  # fmt: skip
        for kind in ("values", "gains"):
            own = [one for one in result["forecasts"] if bool(one["baseline"]) == (kind == "gains")]
            held, tested = (sum(one[key] for one in own) for key in ("held", "environments"))
            ratios = [
                (one["pooled"] - one["bound"])
                / raw_distance(log, reward, by, one["policy"], one["baseline"])
                for one in own
            ]
            yield {
                "Study": name,
                "Forecasts": f"{len(own)} of {kind}",
                "Held": f"{held} of {tested} ({held / tested:.0%})",
                "Distance, over the raw model's": ", ".join(f"{one:.2f}" for one in ratios),
            }


def cost(rng, rows=100_000):
    """CPU time, with no shifts to measure, over that of one evaluation at one radius."""

    def seconds(job, log, **options):
        start = time.process_time()
        job(
            log,
            **{"action": "action", "reward": "reward"} | PAIR | options,
            features="x*",
            backend="serial",
        )
        return time.process_time() - start

    x, action = rng.standard_normal((rows, 5)), rng.integers(2, size=rows)
    log = pd.DataFrame(x).add_prefix("x").assign(action=action)
    log["reward"] = x[:, 0] + action * np.sin(x[:, 1]) + rng.standard_normal(rows)
    seconds(dropel.evaluate, log[:2000], delta=0.1)  # for the imports
    once = seconds(dropel.evaluate, log, delta=0.1)
    for count in (200, 5000):
        site = rng.integers(count, size=rows)
        own = log.assign(site=site, reward=log.reward + 0.3 * rng.standard_normal(count)[site])
        ratio = seconds(dropel.calibrate, own, **QUICK) / once
        yield {"Environments": f"{count:,}", "Evaluations' time": f"{ratio:.1f}"}


def main():
    studies = {"sites": sites, "periods": periods, "logs": logs, "real": real, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*studies])
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    given = parser.parse_args()
    for name in given.studies:
        source = given.shared if name == "real" else np.random.default_rng([5000, *name.encode()])
        pages.show(f"forecast {name}", [*studies[name](source)], "choosing-delta.md")


if __name__ == "__main__":
    main()

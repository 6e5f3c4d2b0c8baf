"""Ordinary experiments beside a plain analyst: python -m benchmarks.ordinary

Each seed draws a randomised experiment of a shape that teams run, with a known true gain of the
last arm over the first. The analyst takes a difference in means or, where there are features, a
regression with robust errors. A stopped run resumes; after a change, delete the store.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import dropel
from benchmarks import pages, trials
from benchmarks.evidence import percent
from benchmarks.trials import column
from dropel_tasks.errors import SOUNDNESS_CODES

REWARDS = ("normal", "binary", "count", "money")
LEAST_ROWS, LEAST_EVENTS = 100, 20  # in each arm, for the plain analyst to be a fair standard
CLEAR_Z, MOST_WIDTH = 4.0, 1.15


@dataclass(frozen=True)
class Experiment:
    seed: int
    rows: int
    shares: tuple[float, ...]  # of the arms
    features: int
    has_propensity: bool
    reward: str
    spread: float  # the deviation of the logarithm, for money; of the rate, for counts
    rate: float  # of clicks, of counts, or of purchases
    z: float  # about how many standard errors the true gain is

    @staticmethod
    def random(seed, most_rows=100_000):
        """The kinds of reward take turns. Draws with too few rows or events are made again."""
        rng, reward = np.random.default_rng([seed, 0]), REWARDS[seed % len(REWARDS)]
        while True:
            arms = int(rng.integers(2, 6))
            least = 1 / arms if rng.random() < 0.3 else _log_uniform(rng, 0.02, 1 / arms)
            shares = least + (1 - arms * least) * rng.dirichlet(np.ones(arms))
            shares[rng.choice([0, -1])] = least
            rows = round(_log_uniform(rng, 500, most_rows))
            rate = {
                "normal": 1.0,
                "binary": _log_uniform(rng, 0.005, 0.3),
                "count": _log_uniform(rng, 0.1, 20),
                "money": 1.0 if rng.random() < 0.5 else _log_uniform(rng, 0.01, 0.5),
            }[reward]
            shares /= shares.sum()
            if rows * shares.min() >= 1.2 * max(LEAST_ROWS, LEAST_EVENTS / rate):
                return Experiment(
                    seed,
                    rows,
                    tuple(shares.tolist()),
                    features=int(rng.choice([0, rng.integers(2, 9)])),
                    has_propensity=bool(rng.random() < 0.5),
                    reward=reward,
                    spread=rng.uniform(0.4, 1.6),
                    rate=rate,
                    z=float(rng.choice([0.0, rng.uniform(-6, 10)], p=[0.3, 0.7])),
                )

    def sample(self, draw=0):
        """A log, and the true gain."""
        rng = np.random.default_rng([self.seed, 1, draw])
        arms, log = len(self.shares), pd.DataFrame(index=range(self.rows))
        arm = rng.choice(arms, self.rows, p=self.shares)
        for at in range(self.features):
            log[f"x{at}"] = rng.normal(size=self.rows)
        # The features explain some of the reward. This factor has a mean of exactly 1.
        context = 2 * expit(log.x0 + log.x1 / 2).to_numpy() if self.features else 1.0
        if self.features > 2:
            log["x2"] = rng.choice(["north", "south", "east", "west"], self.rows)
        if self.features > 3:
            log["x3"] = (log.x3 > 1).astype(int)

        mean, deviation = self._moments()
        error = deviation * ((1 / self.shares[0] + 1 / self.shares[-1]) / self.rows) ** 0.5
        lift = float(np.clip(self.z * error / mean, -0.5, 0.6))
        reward = self._draw(rng, context * (1 + lift * arm / (arms - 1)))
        log = log.assign(arm=arm, reward=reward, chance=np.array(self.shares)[arm])
        return log, mean * lift

    def _moments(self):
        """The first arm's mean and deviation, were there no features."""
        if self.reward == "normal":
            return 1.0, self.spread
        if self.reward == "binary":
            return self.rate, (self.rate * (1 - self.rate)) ** 0.5
        if self.reward == "count":
            return self.rate, (self.rate + (self.spread * self.rate) ** 2) ** 0.5
        return 30 * self.rate, 30 * (self.rate * np.exp(self.spread**2) - self.rate**2) ** 0.5

    def _draw(self, rng, factor):
        """Rewards whose mean is the first arm's times `factor`."""
        if self.reward == "normal":
            return rng.normal(factor, self.spread)
        if self.reward == "binary":
            return (rng.random(self.rows) < self.rate * factor).astype(int)
        if self.reward == "count":
            shape = self.spread**-2
            return rng.poisson(rng.gamma(shape, self.rate * factor / shape))
        amount = 30 * rng.lognormal(-(self.spread**2) / 2, self.spread, self.rows)
        return ((rng.random(self.rows) < self.rate) * factor * amount).round(2)


def _log_uniform(rng, least, most):
    return float(least * (most / least) ** rng.random())


def plain_gain(log):
    """The last arm's coefficient and its HC2 error. With no features that is Welch's test."""
    arms = pd.get_dummies(log.arm).iloc[:, :0:-1]
    terms = [arms, pd.Series(1, log.index)]
    if len((features := log.filter(like="x")).columns):
        terms.append(pd.get_dummies(features, drop_first=True))
    terms = pd.concat(terms, axis=1).to_numpy(float)
    solver = np.linalg.solve(terms.T @ terms, terms.T)
    coefficients, leverage = solver @ log.reward.to_numpy(), (terms * solver.T).sum(axis=1)
    residuals = (log.reward.to_numpy() - terms @ coefficients) / np.sqrt(1 - leverage)
    return float(coefficients[0]), float(np.linalg.norm(solver[0] * residuals))


def compare(experiment, draw=0):
    """What dropel and the plain analyst make of one log. Distances are in the plain error."""
    log, truth = experiment.sample(draw)
    result = dropel.evaluate(
        log,
        action="arm",
        reward="reward",
        features=list(log.filter(like="x")),
        propensity="chance" if experiment.has_propensity else None,
        policies={"old": "always:0", "new": f"always:{len(experiment.shares) - 1}"},
        baseline="old",
        delta=0,
        backend="serial",
    ).to_dict()
    gain, (plain, error) = result["gains"][0], plain_gain(log)
    by_arm = (log.reward != 0).groupby(log.arm)
    return {
        "seed": experiment.seed,
        "reward": experiment.reward,
        "is_fair": bool(by_arm.size().min() >= LEAST_ROWS and by_arm.sum().min() >= LEAST_EVENTS),
        "plain_z": plain / error,
        "plain_error": (plain - truth) / error,
        "apart": (gain["gain"] - plain) / error,
        "low": (gain["ci_low"] - truth) / error,
        "high": (gain["ci_high"] - truth) / error,
        "width": (gain["ci_high"] - gain["ci_low"]) / (2 * 1.96 * error),
        "verdict": result["recommendation"]["verdict"],
        "warnings": sorted({warning["code"] for warning in result["warnings"]} & SOUNDNESS_CODES),
    }


def has_plain_verdict(record):
    return record["verdict"] == ("switch" if record["plain_z"] > 0 else "keep")


@dataclass(frozen=True)
class Draw:
    first: int
    seeds: int

    @property
    def name(self):
        return f"ordinary_{self.first}"


def trial(draw, number):
    return [compare(Experiment.random(draw.first + number))]


def summary(records):
    clear = [record for record in records if abs(record["plain_z"]) > CLEAR_Z]
    width, apart = column(records, "width"), abs(column(records, "apart"))
    return {
        "Logs": len(records),
        "Coverage": percent((column(records, "low") <= 0) & (column(records, "high") >= 0)),
        "Plain": percent(abs(column(records, "plain_error")) <= 1.96),
        "Apart: median, most": f"{np.median(apart):.2f}, {apart.max():.2f}",
        "Width: median, most": f"{np.median(width):.2f}, {width.max():.2f}",
        f"Over {MOST_WIDTH}": int((width > MOST_WIDTH).sum()),
        "Same verdict": f"{sum(map(has_plain_verdict, clear))} of {len(clear)}",
        "Warned": percent([bool(record["warnings"]) for record in records]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=30_000, help="the first experiment's seed")
    trials.add_arguments(parser)
    arguments = parser.parse_args()
    ((_, (records,)),) = trials.run([Draw(arguments.first, 1200)], arguments, trial)
    fair = [record for record in records if record["is_fair"]]
    rows = [
        {"Reward": reward, **summary([record for record in fair if record["reward"] == reward])}
        for reward in REWARDS
    ]
    wide = [record for record in fair if record["width"] > MOST_WIDTH]
    rows += [{"Reward": f"any, where over {MOST_WIDTH}", **summary(wide)}] if wide else []
    pages.show("ordinary", rows, "evidence.md" if arguments.seeds is None else None)


if __name__ == "__main__":
    main()

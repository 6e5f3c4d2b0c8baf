"""Seeded random worlds whose true values are exact.

A world is a finite population of contexts. Given a context and an action, the reward takes one of
a few dozen values with known chances. So every true value is a finite sum.
"""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

from benchmarks.surfaces import SHAPES, draw_effect, draw_features, draw_text, numeric, standard
from dropel_tasks.sets import parse_divergence

NOISES = (
    "normal",
    "spread",
    "lognormal",
    "gamma",
    "zero-inflated",
    "two-sided",
    "clicks",
    "losses",
)
DESIGNS = ("plain", "weights", "clusters", "cluster trial", "copies")
REAL = {  # file: its reward, and its features
    "savings": ("net_tfa", "age,inc,educ,fsize,marr,twoearn,db,pira,hown"),
    "stroke": ("outcome", "age,sex,systolic_bp,conscious,stroke_type,atrial_fibrillation,country"),
    "email": ("spend", "recency,history,mens,womens,zip_code,newbie,channel"),
    "dosing": ("dose", None),
}

BLOCK = 20  # contexts in a cluster's population
_Z = np.linspace(-4.5, 4.5, 46)
_NORMAL = np.exp(-(_Z**2) / 2) / np.exp(-(_Z**2) / 2).sum()
_TRUTH_KNOTS = 60_000


@dataclass(frozen=True)
class Recipe:
    """What kind of world to draw. Its seed decides the rest."""

    seed: int
    shapes: tuple[str, ...] = ("smooth",)
    noise: str = "normal"  # one of NOISES, or of REAL for that file's contexts and rewards
    design: str = "plain"
    features: int = 6
    actions: int = 3
    confounding: float = 0.7  # the spread of the logging policy's logits
    signal: float = 1.0  # the spread of the mean rewards over that of the noise
    levels: int = 0  # of a text feature
    rows: int = 10_000
    known: bool = False  # whether the propensities are logged
    divergence: str = "kl"
    radius: float = 0.1
    population: int = 60_000

    @staticmethod
    def random(seed, real=None):
        rng = np.random.default_rng([seed, 1])
        shapes = tuple(map(str, rng.choice(SHAPES, rng.integers(1, 4), replace=False)))
        noise = real or str(rng.choice(NOISES, p=[0.3, 0.2, 0.1, 0.08, 0.08, 0.06, 0.1, 0.08]))
        design = str(rng.choice(DESIGNS, p=[0.55, 0.17, 0.16, 0.06, 0.06]))
        divergence = str(
            rng.choice(["kl", "chi2", "cvar", "cressie-read:3"], p=[0.7, 0.1, 0.1, 0.1])
        )
        is_rare = noise in ("clicks", "zero-inflated", "losses", "two-sided", "savings", "email")
        return Recipe(
            seed,
            shapes,
            noise,
            design if real is None or design == "weights" else "plain",
            features=round(2 * 25 ** rng.random()),
            actions=int(rng.choice([2, 2, 3, 4, 6])),
            confounding=round(rng.uniform(0.2, 1.0), 2),
            signal=round(rng.uniform(0.4, 1.5), 2),
            levels=int(rng.choice([12, 60, 200])) if "levels" in shapes else 0,
            rows=int(rng.choice([2000, 5000, 10_000], p=[0.3, 0.4, 0.3])),
            known=bool(rng.random() < 0.2),
            divergence=divergence,
            radius=0.002 if noise == "email" else 0.01 if is_rare else 0.1,
        )

    def __str__(self):
        kind = [self.noise, "+".join(self.shapes)] + [self.design] * (self.design != "plain")
        if self.noise not in REAL:
            kind.append(f"{self.features} features")
        kind += [f"{self.actions} actions", f"{self.rows:,} rows"] + ["logged"] * self.known
        return ", ".join([*kind, self.divergence])


@dataclass
class World:
    recipe: Recipe
    contexts: pd.DataFrame
    logging: np.ndarray  # (contexts, actions)
    target: np.ndarray  # (contexts, actions)
    values: np.ndarray  # (contexts, actions, outcomes): the rewards that can follow
    chances: np.ndarray  # the same shape
    weight: np.ndarray  # (contexts,): the sampling weight
    _solutions: dict = field(default_factory=dict)

    def sample(self, seed):
        """A log. Its column `context` is the row's place in the population, and no feature."""
        recipe, rng = self.recipe, np.random.default_rng([self.recipe.seed, 2, seed])
        size = {"clusters": 25, "cluster trial": 25, "copies": 5}.get(recipe.design, 1)
        unit = np.arange(recipe.rows) // size
        first = unit * size

        context = rng.integers(len(self.contexts), size=recipe.rows)
        coin, noise, common = rng.random(recipe.rows), *rng.standard_normal((2, recipe.rows))
        if recipe.design == "copies":
            context, coin, noise = context[first], coin[first], noise[first]
        elif size > 1:
            context = context[first] // BLOCK * BLOCK + context % BLOCK
            noise = 0.8**0.5 * noise + 0.2**0.5 * common[first]
            coin = coin[first] if recipe.design == "cluster trial" else coin

        def pick(chances, uniform):
            return (np.cumsum(chances, axis=1)[:, :-1] < uniform[:, None]).sum(axis=1)

        action = pick(self.logging[context], coin)
        outcome = pick(self.chances[context, action], ndtr(noise))
        return (
            self.contexts.iloc[context]
            .reset_index(drop=True)
            .assign(
                context=context,
                unit=unit,
                weight=self.weight[context],
                action=action,
                reward=self.values[context, action, outcome],
                propensity=self.logging[context, action],
                **{f"pi_{one}": self.target[context, one] for one in range(recipe.actions)},
            )
        )

    @property
    def options(self):
        """The arguments of `dropel.evaluate` for its logs."""
        recipe = self.recipe
        return {
            "action": "action",
            "reward": "reward",
            "features": list(self.contexts),
            "policies": {"target": "probs:pi_"},
            "propensity": "propensity" if recipe.known else None,
            "weight": "weight" if recipe.design == "weights" else None,
            "cluster": None if recipe.design in ("plain", "weights") else "unit",
            "divergence": recipe.divergence,
            "delta": [0.0, recipe.radius],
        }

    @cached_property
    def distribution(self):
        """The target's rewards and their masses. Near neighbours are merged at their mean."""
        masses = ((self.weight[:, None] * self.target)[:, :, None] * self.chances).ravel()
        rewards = self.values.ravel()
        bent = np.arcsinh(rewards / (np.abs(rewards[::97]).mean() + 1e-9))
        bins = ((bent - bent.min()) / np.ptp(bent) * _TRUTH_KNOTS).astype(int)
        totals = np.bincount(bins, masses)
        held = totals > 0
        return np.bincount(bins, masses * rewards)[held] / totals[held], totals[held] / totals.sum()

    def solution(self, radius, divergence=None):
        key = (radius, divergence or self.recipe.divergence)
        if key not in self._solutions:
            self._solutions[key] = parse_divergence(key[1]).solve(*self.distribution, radius)
        return self._solutions[key]

    def oracle(self, log, radius, divergence=None):
        """The error and standard error of the doubly robust estimate with the true models.

        It is linearised at the true dual point, so its variance is the efficiency bound.
        """
        ball = parse_divergence(divergence or self.recipe.divergence)
        solution, at = self.solution(radius, divergence), log.context.to_numpy()
        logged = (np.arange(len(log)), log.action.to_numpy())
        means = (self.chances[at] * ball.influence(self.values[at], solution)).sum(axis=2)
        missed = ball.influence(log.reward.to_numpy(), solution) - means[logged]
        target, (rewards, masses) = self.target[at], self.distribution
        scores = (target * means).sum(axis=1) + target[logged] / log.propensity.to_numpy() * missed
        scores -= masses @ ball.influence(rewards, solution)
        shares = log.weight.to_numpy() / log.weight.sum()
        error = float(shares @ scores)
        return error, float(np.linalg.norm(np.bincount(log.unit, shares * (scores - error))))


def build(recipe, data=None):
    """`data` is the folder of real logs, for a recipe that names one."""
    rng = np.random.default_rng([recipe.seed, 3])
    shared, real = 0, None
    if recipe.noise in REAL:
        contexts, real = _real_log(Path(data), recipe.noise)
    else:
        if recipe.design in ("clusters", "cluster trial"):
            shared = max(recipe.features // 3, 1)
        contexts = draw_features(rng, recipe.population, recipe.features, shared, BLOCK)
    numbers = numeric(contexts)
    text = draw_text(rng, len(contexts), recipe.levels) if recipe.levels else None
    contexts = contexts if text is None else contexts.assign(store=text)
    relevant = numbers[:, : min(8, numbers.shape[1])]
    shapes = [*recipe.shapes * 4][: max(4, len(recipe.shapes) + 2)]
    effects = np.column_stack([draw_effect(rng, shape, relevant, text) for shape in shapes])

    def surface(common, of=effects):
        """(contexts, actions). `common` is the part of it that all the actions share."""
        own = rng.standard_normal((of.shape[1], recipe.actions))
        mix = common * rng.standard_normal((of.shape[1], 1)) + (1 - common**2) ** 0.5 * own
        found = of @ mix
        return (found - found.mean(axis=0)) / (found.std() + 1e-12)

    mean = surface(0.7)
    # The logger knows something of which action pays, and that is what confounds a log.
    logits = 0.7 * mean + 0.7 * surface(0.0) + 0.5 * np.outer(mean.mean(axis=1), _tastes(recipe))
    if recipe.design == "cluster trial":
        logits = surface(0.0, numbers[:, :shared])
    logits -= logits.mean(axis=1, keepdims=True)
    logging = softmax(recipe.confounding * logits / logits.std(), axis=1)
    logging = 0.94 * logging + 0.06 / recipe.actions
    scores = surface(0.0, relevant) * rng.choice([0, 1, 1]) + rng.standard_normal(recipe.actions)
    target = softmax(scores * rng.choice([2, 1e6]), axis=1)

    mean = recipe.signal * mean + 0.3 * rng.standard_normal(recipe.actions)
    if real is None:
        values, chances = _outcomes(recipe.noise, mean[:, :, None], surface(0.5)[:, :, None])
    else:
        values, chances = _real_outcomes(real, numbers, mean, rng)
    weight = np.ones(len(contexts))
    if recipe.design == "weights":
        weight = np.exp(
            0.4 * np.clip(effects[:, 0], -2, 2) + 0.5 * rng.standard_normal(len(weight))
        )
    values, chances = np.broadcast_arrays(values, chances)
    return World(recipe, contexts, logging, target, values, chances, weight)


def _tastes(recipe):
    return np.linspace(-1, 1, recipe.actions)


def _outcomes(noise, mean, other):
    """Values and chances that broadcast to (contexts, actions, outcomes)."""
    mean, other = np.clip(mean, -4.5, 4.5), np.clip(other, -2.5, 2.5)
    if noise in ("normal", "spread"):
        return mean + _Z * np.exp(0.3 * other * (noise == "spread")), _NORMAL
    if noise == "lognormal":
        return np.exp(mean + _Z), _NORMAL
    if noise == "gamma":
        from scipy.stats import gamma

        return np.exp(0.7 * mean) * gamma.ppf(ndtr(_Z), 0.7), _NORMAL
    if noise == "two-sided":
        return np.sinh(1 + 0.6 * mean + 0.8 * _Z), _NORMAL
    chance = expit(mean - (1.5 if noise == "zero-inflated" else 3.2))
    if noise == "clicks":
        return np.array([0.0, 1.0]), np.concatenate([1 - chance, chance], axis=2)
    if noise == "zero-inflated":
        values = np.concatenate([0 * mean, np.exp(0.4 * other + _Z)], axis=2)
        return values, np.concatenate([1 - chance, chance * _NORMAL], axis=2)
    values = np.concatenate([0 * mean - 8, 1 + 0.3 * other + 0.3 * _Z], axis=2)
    return values, np.concatenate([chance, (1 - chance) * _NORMAL], axis=2)


def _real_log(folder, name):
    reward, features = REAL[name]
    log = pd.read_csv(folder / f"{name}.csv")
    names = features.split(",") if features else log.columns.difference([reward, "arm", "err"])
    return log[names], log[reward].to_numpy(float)


def _real_outcomes(rewards, numbers, mean, rng):
    """A context's rewards are the real ones of 100 like rows, and an action picks which rows."""
    ranks = standard(pd.Series(rewards).rank().to_numpy())
    index = standard(numbers @ np.linalg.lstsq(numbers, ranks, rcond=None)[0])
    ordered = rewards[np.argsort(index, kind="stable")]
    place = (ndtr((index[:, None] + 0.5 * mean) / 1.2) * (len(rewards) - 400)).astype(int)
    offsets = np.sort(rng.choice(400, 100, replace=False))
    return ordered[place[:, :, None] + offsets], np.full(100, 0.01)

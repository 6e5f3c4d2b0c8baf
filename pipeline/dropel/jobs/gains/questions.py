"""Which curves a run of `evaluate` asks for, and the passes over the log that answer them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from dropel.inference.crossfit import CrossFit
from dropel.settings.evaluate import EvaluateSettings
from dropel_tasks.data.split import Split
from dropel_tasks.estimands.shifted.estimand import Curve, Shifted
from dropel_tasks.estimands.shifted.losers import Group, find_losers
from dropel_tasks.estimands.shifted.means import Means
from dropel_tasks.estimands.shifted.partition import Partition, make_partitions
from dropel_tasks.estimands.shifted.target import Strangers, TargetMeans, find_strangers
from dropel_tasks.policies.targets import TargetPolicy

# A breakdown point lies on a spline through these. Curves are nearly straight in √δ and in log L.
_RADII = (0.001, 0.01, 0.05, 0.2, 0.6, 1.5)
_BOUNDED_RADII = (0.01, 0.05, 0.2, 0.5, 0.8, 0.95)
_ODDS = (1.0, 1.1, 1.3, 1.7, 2.5, 4.0, 8.0, 20.0)
_TARGET_GROUPS = 2048

Subject = tuple[str, str | None]  # a policy; and its baseline, or None for its own value


@dataclass(frozen=True)
class Questions:
    policies: Sequence[str]  # those that the log supports
    baseline: str | None
    radii: tuple[float, ...]  # to report
    ladder: tuple[float, ...]  # 0, those, and enough others to find a breakdown radius
    odds: float | None
    columns: int  # of segments
    has_values: bool  # whether the values are other than the paper's
    has_shifted_gains: bool

    @staticmethod
    def of(
        settings: EvaluateSettings, policies: Sequence[str], radii: Sequence[float]
    ) -> "Questions":
        usual = _RADII if settings.ball.max_radius > _RADII[-1] else _BOUNDED_RADII
        # A rung close to a reported radius would only add noise to the spline.
        rungs = tuple(r for r in usual if not any(r / 1.3 < one < r * 1.3 for one in radii))
        return Questions(
            policies,
            settings.baseline if settings.baseline in policies else None,
            tuple(radii),
            tuple(sorted({0.0, *radii, *rungs})),
            settings.confounding,
            len({*(settings.segments or ())}),
            not settings.is_papers_set,
            settings.has_shifted_gains,
        )

    @property
    def gains(self) -> list[tuple[str, str]]:
        return [
            (one, self.baseline)
            for one in self.policies
            if self.baseline not in (None, one) and self.baseline
        ]

    @property
    def odds_ladder(self) -> list[float]:
        assert self.odds is not None
        return sorted(
            {self.odds, *(one for one in _ODDS if one == 1 or not 0.97 < one / self.odds < 1.03)}
        )

    def whole(self, subject: Subject) -> Curve:
        is_shifted = subject[1] is None or self.has_shifted_gains
        return Curve(*subject, self.ladder if is_shifted else (0.0,), self.odds or 1.0)

    def plain(self, subject: Subject) -> Curve:
        return Curve(*subject, (0.0,), is_plain=True)

    def bound(self, subject: Subject, odds: float, sign: int = 1) -> Curve:
        return Curve(*subject, (0.0,), odds, sign)

    def segmented(self, subject: Subject, column: int) -> Curve:
        radii = tuple(r for r in self.whole(subject).radii if not r or r in self.radii)
        return replace(self.whole(subject), radii=radii, column=column)

    def curves(self) -> Iterator[Curve]:
        for subject in [*((one, None) for one in self.policies), *self.gains]:
            if subject[1] is not None or self.has_values or self.odds is not None:
                yield from (self.whole(subject), self.plain(subject))
            if self.odds is not None:
                ladder = [self.odds] if subject[1] is None else self.odds_ladder
                yield from (self.bound(subject, odds, sign) for odds in ladder for sign in (1, -1))
            yield from (self.segmented(subject, column) for column in range(self.columns))


@dataclass(frozen=True)
class Answers:
    means: dict[Curve, list[Means]]
    partitions: list[Partition]
    losers: list[Group | None]  # for each of the gains
    strangers: Strangers | None


def answer(
    fits: CrossFit, settings: EvaluateSettings, policies: Mapping[str, TargetPolicy],
    questions: Questions,
) -> Answers:  # fmt: skip
    curves, encoding = list(dict.fromkeys(questions.curves())), fits.schema.encoding
    if not curves or not settings.has_models:
        return Answers({}, [], [], None)
    partitions = []
    if settings.segments:
        columns = ([*dict.fromkeys(settings.segments)], encoding, settings.categorical or ())
        partitions = fits.backend.get(
            fits.submit("sample: segments", make_partitions, fits.probe, *columns)
        )
    estimand = Shifted(
        {name: policies[name] for name in questions.policies}, curves, settings.shift,
        settings.ball, settings.reward_delta or 0.0, fits.grid, fits.split, fits.clip,
        fits.schema.rows, partitions, fits.target is not None,
    )  # fmt: skip
    search = None
    if questions.gains and fits.target is None:
        models = map(fits.fitted, estimand.view_needs(fits.standard))
        given = (fits.probe, fits.split, fits.grid, fits.clip, encoding, estimand.policies)
        search = fits.submit("score: losers", find_losers, *given, questions.gains, *models)
    found, strangers = fits.run(estimand, name="gains"), None
    means, carriers = found.means, [one for one in found.carriers if one is not None]
    if carriers:
        sides = (fits.probe, fits.target, carriers[0].ratio, fits.split, encoding)
        pending = fits.submit("target: support", find_strangers, *sides, fits.unknown_levels)
        split = Split(fits.split.seed, fits.split.folds, fits.split.repeats, _TARGET_GROUPS, False)
        there = fits.run(
            TargetMeans(carriers, split), name="target", on=(fits.target_shards, split)
        )
        means = {
            curve: [means[curve][0].plus(own)] for curve, own in zip(curves, there, strict=True)
        }
        strangers = fits.backend.get(pending)
    return Answers(means, partitions, [] if search is None else fits.backend.get(search), strangers)

"""Submits the tasks that train policies and judge them, in each fold that the log is learned in."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dropel.backends import Future
from dropel.jobs.learning.problem import Problem
from dropel_tasks.data.rows import Selector
from dropel_tasks.errors import Notice
from dropel_tasks.estimands.shifted.means import Means
from dropel_tasks.models.nuisance import Given
from dropel_tasks.models.ratio import fit_ratio
from dropel_tasks.policies.policy import Decider, Model
from dropel_tasks.policies.sources import Columns
from dropel_tasks.training import sample
from dropel_tasks.training.classes import PolicyClass
from dropel_tasks.training.cost_check import check_costs
from dropel_tasks.training.learned import InFold, LearnedPolicy
from dropel_tasks.training.learners import Fit, Learner, alternate, consensus, follow, try_start
from dropel_tasks.training.profile import Profile, profile
from dropel_tasks.training.second_choice import fit_second_choice
from dropel_tasks.training.shifted_goal import ShiftedGoal

Fits = Sequence[Future[Fit]]  # by fold


class Training:
    """A fold's policy trains on the other rows, as scored by that fold's own models.

    Those were fitted without the fold, so none of its rewards can reach its policy. A log that is
    not cross-fitted has one such fold: the rows that were set aside for choosing.
    """

    def __init__(self, problem: Problem) -> None:
        fits, inputs, goal, parts = problem.fits, problem.inputs, problem.goal, problem.parts
        self._fits, self._inputs, standard = fits, inputs, fits.standard
        held: list[Selector] = [parts.selectors["choose"]]
        if parts.is_crossed:
            held = [InFold(fits.split, fold) for fold in range(fits.split.folds)]
        how: tuple[Any, ...]
        how = (sample.joint_sample, fits.grid, fits.clip, inputs.actions, problem.knots)
        needs = sample.JointModels.of(
            propensity=standard.propensity, outcome=standard.outcome, continuum=standard.continuum
        )
        if isinstance(goal, ShiftedGoal):
            how = (sample.shifted_sample, fits.grid, fits.clip)
            needs = goal.question.row_models(standard)
        ratio = None
        if fits.target is not None:
            ratio = standard.once("target", fit_ratio, Given.TARGET, fits.grid)
        # A ranker's sample may hold too few rows that agree with it to show how it differs.
        self.is_thin = inputs.items is not None and problem.sample_rate < 1
        ratios, models = fits.fitted(ratio), fits.fitted(needs)
        self.samples = [
            fits.submit(
                f"score actions: fold {fold + 1}", sample.fold_sample, problem.sample, inputs, own,
                ratios[fold], *how, models[fold],
            )
            for fold, own in enumerate(held)
        ]  # fmt: skip

    def cost_notices(self) -> list[Notice]:
        if not isinstance(costs := self._inputs.costs, Columns):
            return []
        checked = self._fits.submit("sample: costs", check_costs, self.samples[0], costs)
        return self._fits.backend.get(checked)

    def learn(self, learner: Learner, restarts: int) -> Fits:
        """The starts compete in the first fold. The others begin afresh, as its winner did."""
        first, *others = self.samples
        starts = [
            self._submit(learner, f"start {number + 1}", try_start, first, learner, number)
            for number in range(1 if learner.name == "constant" else restarts)
        ]
        return [
            self._submit(learner, "fold 1", alternate, first, learner, starts),
            *(
                self._submit(learner, f"fold {fold}", follow, own, learner, starts)
                for fold, own in enumerate(others, 2)
            ),
        ]

    def improve(self, learner: Learner, fits: Fits) -> Fits:
        return [
            self._submit(learner, f"fold {fold + 1}", alternate, own, learner, [fits[fold]])
            for fold, own in enumerate(self.samples)
        ]

    def deciders(self, fits: Fits) -> list[Decider]:
        return [self._fits.backend.get(fit).decider for fit in fits]

    def one_policy(self, learner: Learner, fits: Fits) -> Decider:
        if len(fits) == 1:
            return self.deciders(fits)[0]
        pending = self._submit(learner, "all rows", consensus, self.samples, learner, fits)
        return self._fits.backend.get(pending)

    def second_choices(
        self, learner: Learner, fits: Fits, deciders: Sequence[Decider]
    ) -> list[Model | None]:
        """For a policy of each fold, or for one that may learn from all the rows."""
        is_whole = len(deciders) < len(self.samples)
        pending = [
            self._submit(
                learner, f"second choice, {'all rows' if is_whole else f'fold {fold + 1}'}",
                fit_second_choice, self.samples[fold], learner, fits[fold], decider, is_whole,
            )
            for fold, decider in enumerate(deciders)
        ]  # fmt: skip
        return list(self._fits.backend.stream(pending))

    def policy(self, members: PolicyClass, deciders: Sequence[Decider]) -> LearnedPolicy:
        return LearnedPolicy(deciders, members, self._inputs, self._fits.split)

    def profile(self, members: PolicyClass, decider: Decider) -> Profile:
        pending = self._fits.submit("describe: policy", profile, self.samples[0], members, decider)
        return self._fits.backend.get(pending)

    def held_out(
        self, name: str, task: Callable[..., Any], members: PolicyClass, by_fold: Sequence[Any],
        *given: Any,
    ) -> Means:  # fmt: skip
        """The means of one of `judging`'s tasks, over the rows that each fold held back."""
        split = self._fits.split
        pending = [
            self._fits.submit(
                f"judge: {name}, fold {fold + 1}", task, own, split, members, policy, *given
            )
            for fold, (own, policy) in enumerate(zip(self.samples, by_fold, strict=True))
        ]
        totals = np.sum(list(self._fits.backend.stream(pending)), axis=0)
        return Means.plain(totals[:, 0], totals[:, 1:])

    def _submit(
        self, learner: Learner, step: str, task: Callable[..., Any], *given: Any
    ) -> Future[Any]:
        label = f"learn: {learner.title}, {step}"
        return self._fits.submit(label, task, *given, checkpoint=True)

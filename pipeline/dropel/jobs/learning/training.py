"""Submits the tasks that train policies on some rows of a log."""

import numpy as np

from dropel.backends import Future
from dropel.inference.crossfit import CrossFit
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.training.action_scores import FoldModels
from dropel_tasks.training.classes import LearnedPolicy
from dropel_tasks.training.learners import Fit, Learner, alternate, try_start
from dropel_tasks.training.sample import Part, Sampling, gather_sample, sample_shard


class Training:
    """The sample of the rows `among`, scored by models that were fitted on those rows alone."""

    def __init__(self, fits: CrossFit, encoding: Encoding, among: Part | None, rows: int) -> None:
        self._fits = fits
        names = fits.schema.encoding.names
        self._columns = np.array([names.index(name) for name in encoding.names], int)
        levels = tuple(len(found or ()) for found in encoding.levels)
        sampling = Sampling(fits.split.seed, among, rows, self._columns, levels)
        standard = fits.standard
        fitted = map(fits.fitted, (standard.propensity, standard.outcome, standard.continuum))
        fixed = (fits.split, len(fits.schema.actions), fits.clip, fits.grid)
        models = fits.submit("continuum: gather", FoldModels, *fixed, *fitted)
        parts = [
            fits.submit(f"score actions: {shard.name}", sample_shard, shard, sampling, models)
            for shard in fits.shards
        ]
        self._sample = fits.submit("score actions: gather", gather_sample, parts)

    def learn(self, learner: Learner, restarts: int) -> Future[Fit]:
        starts = [
            self._fits.submit(
                f"learn: {_title(learner)}, start {number + 1}",
                try_start, self._sample, learner, number, checkpoint=True,
            )
            for number in range(restarts)
        ]  # fmt: skip
        return self.improve(learner, starts)

    def improve(self, learner: Learner, starts: list[Future[Fit]] | list[Fit]) -> Future[Fit]:
        label = f"learn: {_title(learner)}"
        return self._fits.submit(label, alternate, self._sample, learner, starts, checkpoint=True)

    def policy(self, learner: Learner, fit: Fit) -> LearnedPolicy:
        return LearnedPolicy(learner.policy_class.decider(fit.model), self._columns)


def _title(learner: Learner) -> str:
    return f"{learner.name} at {learner.radius!r}"

"""Calls the user's policies once, where one process can hold the whole log."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dropel.backends import Backend
from dropel.inputs.policies import array_key
from dropel.inputs.sources import Sources
from dropel_tasks.data.shard import Shard
from dropel_tasks.errors import Notice
from dropel_tasks.policies.targets import StoredPolicy, TargetPolicy
from dropel_tasks.policies.targets_models import ModelPolicy, answer_at_once, try_in_batches

_IN_MEMORY = {"pandas", "arrays", "arrow", "open-bandit"}
_MOST_CELLS = 100_000_000  # rows times actions


def ask_policies(
    policies: Mapping[str, TargetPolicy], shards: list[Shard], sources: Sources, backend: Backend
) -> tuple[dict[str, TargetPolicy], list[Shard], list[Notice]]:
    """The policies, and shards that hold their answers. Those of a large log go in batches."""
    models = [policy for policy in policies.values() if isinstance(policy, ModelPolicy)]
    if not models:
        return dict(policies), shards, []
    formats = {source.detected["format"] for source in sources.each}
    cells = sum(shard.rows for shard in shards) * len(models[0].actions)
    if not sources.files and formats <= _IN_MEMORY and cells <= _MOST_CELLS:
        answers = answer_at_once(shards, models)
    elif len(shards) == 1:
        label = f"read: policies on {shards[0].name}"
        answers = backend.get(backend.submit(label, answer_at_once, shards, models))
    else:
        return dict(policies), shards, _batch_notices(models, shards, backend)
    stored, arrays = dict(policies), {}
    for model, (values, outside, _) in zip(models, answers, strict=True):
        key = array_key(model.name)
        stored[model.name] = StoredPolicy(model.actions, outside, key)
        arrays[key] = np.split(values.copy(), np.cumsum([shard.rows for shard in shards]))
    shards = [
        replace(shard, answers={key: parts[at] for key, parts in arrays.items()})
        for at, shard in enumerate(shards)
    ]
    return stored, shards, [notice for answer in answers for notice in answer.notices]


def _batch_notices(
    models: list[ModelPolicy], shards: list[Shard], backend: Backend
) -> list[Notice]:
    largest = max(shards, key=lambda shard: shard.rows)
    tests = [
        backend.submit(f"read: policy {model.name}", try_in_batches, largest, model)
        for model in models
    ]
    message = (
        "The policy '{}' answers a row differently according to the rows that come with it, and "
        "this log is given to it in batches. A rank, a budget or a mean is then each batch's own. "
        "Use a fixed cut-off, or store its choices in a column and give action:COL."
    )
    notices = []
    for model, test in zip(models, tests, strict=True):
        own, depends_on_batch = backend.get(test)
        notices += own
        if depends_on_batch:
            notices.append(Notice("batch_dependent", message.format(model.name), model.name))
    return notices

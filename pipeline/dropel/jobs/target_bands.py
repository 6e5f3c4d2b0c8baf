"""Compares samples of the log and of --target, to find the numbers that come in bands."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dropel.backends import Backend, Future
from dropel.inputs import ContextTable, Log
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.ranges import SPELLINGS
from dropel_tasks.data.rows import Rows
from dropel_tasks.errors import Notice
from dropel_tasks.models.sample import SampleRates, draw, gather_probe
from dropel_tasks.shifts.bands import Bands, find_bands
from dropel_tasks.shifts.target import TargetShard
from dropel_tasks.wording import count, percent


def with_bands(target: ContextTable, log: Log, backend: Backend, seed: int) -> ContextTable:
    encoding = log.schema.encoding
    if all(encoding.kind(name) in ("text", "flag") for name in encoding.names):
        return target
    width = len(encoding.names) + (log.schema.items.cells if log.schema.items else 0)

    def sample(shards: Sequence[Any], rows: int) -> Future[Rows]:
        rate = SampleRates.for_log(rows, width, 2).probe
        given = (SampleRates(rate, rate), seed, None)
        draws = [backend.submit(f"target: {shard.name}", draw, shard, *given) for shard in shards]
        return backend.submit("target: gather", gather_probe, draws)

    logged = sample([shard for shard in log.shards if shard.is_usual], log.schema.rows)
    wanted = sample([TargetShard(shard, log.schema.rows) for shard in target.shards], target.rows)
    found = backend.get(backend.submit("target: bands", find_bands, logged, wanted, encoding))
    notices = [_notice(bands, encoding) for bands in found]
    return replace(target, bands=found, notices=[*target.notices, *notices])


def _notice(bands: Bands, encoding: Encoding) -> Notice:
    name = encoding.names[bands.feature]
    value, start, stop = map(SPELLINGS[encoding.kind(name)], bands.widest())
    return Notice(
        "banded_target",
        f"In the target, {percent(bands.share)} of '{name}' lies at "
        f"{count(len(bands.values), 'value')} that the log seldom or never holds exactly. Each "
        f"was taken for the middle of a band of the log's values: {value} stands for {start} to "
        f"{stop}. If they are caps, or the lower ends of bands, the figures are not those of the "
        "people behind them. If they are codes and not amounts, list it in --categorical.",
    )

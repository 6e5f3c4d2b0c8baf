"""A Ray Dataset as a log. Its blocks stay in the object store, where the tasks read them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import ray
import ray.data

from dropel.backends.base import Backend
from dropel.backends.ray_blocks import Block
from dropel_tasks.data import arrow
from dropel_tasks.data.formats.pieces import Batch, Options, Piece, Source, even_cuts
from dropel_tasks.data.frames import Frame, is_pandas, stated_categories
from dropel_tasks.errors import InputError, RunError


def dataset_source(dataset: Any, options: Options, name: str, backend: Backend) -> Source:
    if backend.name == "processes":
        raise InputError(
            "The processes backend cannot reach the rows of a Ray Dataset. Leave out the backend, "
            "or give backend='ray'."
        )
    if not ray.is_initialized():  # the Dataset would start a Ray that listens on every interface
        raise InputError(
            "A Ray Dataset needs a running Ray, and this process is connected to none. Call "
            "ray.init(), and then make the Dataset."
        )
    with _running():
        schema = dataset.schema()
    if schema is None:
        raise InputError(f"{name} has no rows.")
    holders = {column: column for column in schema.names}
    types = zip(schema.names, schema.base_schema.types, strict=True)
    categories = tuple(column for column, kind in types if str(kind) == "category")
    if isinstance(schema.base_schema, pa.Schema):
        categories = stated_categories(schema.base_schema)
        holders = {arrow.dotted(path): path[0].name for path in arrow.leaves(schema.base_schema)}
    return Source(
        name,
        tuple(holders),
        [_Dataset(f"{name.lower()},", dataset, holders)],
        {"format": "ray"},
        options.spelling,
        categories=categories,
        ordered=isinstance(dataset, ray.data.dataset.MaterializedDataset),
    )


@dataclass(frozen=True)
class _BlockRows(Piece):
    name: str
    block: Block
    rows: int
    start: int  # in the Dataset
    skip: int = 0  # rows of the block that belong to earlier pieces
    size: int = 0
    on_cluster = True

    def read(self, columns: tuple[str, ...], numeric: frozenset[str]) -> Batch:
        block = ray.get(self.block.reference)
        frame = Frame.of((block.iloc if is_pandas(block) else block)[self.skip :][: self.rows])
        found = {
            name: frame.stored(name) if name in frame.columns else pa.nulls(self.rows)
            for name in columns
        }
        return Batch(found, self.rows, self.name, "row", lambda row: self.start + row + 1)


class _Dataset(Piece):
    """Runs when the columns to read are known, and once, so that every pass sees the same rows."""

    rows = size = 0

    def __init__(self, name: str, dataset: Any, holders: dict[str, str]) -> None:
        self._name, self._dataset, self._holders = name, dataset, holders
        self._held: set[str] = set()
        self._blocks: list[_BlockRows] = []

    def split(self, rows: int, columns: tuple[str, ...]) -> Sequence[Piece]:
        needed = {self._holders[name] for name in columns or list(self._holders)[:1]}
        if not needed <= self._held:
            self._run(needed | self._held)
        return [
            replace(block, rows=high - low, skip=low, start=block.start + low)
            for block in self._blocks
            for low, high in even_cuts(block.rows, rows)
        ]

    def _run(self, needed: set[str]) -> None:
        dataset, start = self._dataset, 0
        self._blocks, self._held = [], {*self._holders.values()}
        with _running():
            if not isinstance(dataset, ray.data.dataset.MaterializedDataset):
                self._held = needed
                dataset = dataset.select_columns(sorted(needed))
                dataset = ray.data.Dataset.copy(dataset, _deep_copy=True)  # for its own context
                dataset.context.execution_options.preserve_order = True
                dataset = dataset.materialize()
            for bundle in dataset.iter_internal_ref_bundles():
                for reference, about in zip(bundle.block_refs, bundle.metadata, strict=True):
                    rows = about.num_rows
                    self._blocks.append(_BlockRows(self._name, Block(reference), rows, start))
                    start += rows


@contextmanager
def _running() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip()[-600:]}"
        raise RunError(f"The Ray Dataset failed to run: {cause}") from error

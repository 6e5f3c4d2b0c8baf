"""The two forms in which a user's estimator can be given the features."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.labels import number_in
from dropel_tasks.data.rows import Rows

DENSE_CELLS = 60_000_000
_LEAST_GAPS = 8  # missing values, for a column that marks them
_UNSEEN = "an unseen level"


@dataclass(frozen=True)
class OwnFrame:
    """The features as the user has them."""

    names: dict[str, Any]  # from those in `Rows.frame` to the log's own

    def of(self, rows: Rows, marks: Floats | None = None) -> Any:
        """`marks` (rows, actions) say which action each row is asked about."""
        import pandas as pd

        frame = rows.frame[list(self.names)].set_axis(list(self.names.values()), axis=1)
        frame = frame.reset_index(drop=True)
        if marks is None:
            return frame
        return pd.concat([frame, pd.DataFrame(marks).add_prefix("dropel_action_")], axis=1)

    def is_understood(
        self, predict: Any, frame: Any, categorical: tuple[bool, ...], gaps: dict[str, float]
    ) -> bool:
        """Whether a fitted model copes with the log's gaps, and takes no category for an amount."""
        if _fault(predict, frame.iloc[:1]) is not None:
            return False
        for (name, label), is_text in zip(self.names.items(), categorical, strict=True):
            column, row = frame[label], frame.iloc[:1].copy()
            if name in gaps and not (np.isnan(gaps[name]) and column.isna().any()):
                row[label] = gaps[name] if column.dtype.kind == "f" else row[label].shift()
                if _fault(predict, row) is not None:
                    return False
            is_number = column.dtype.kind in "iuf"
            first = column.dropna().iloc[:1].tolist()
            if is_text if is_number else any(number_in(str(v).strip()) is not None for v in first):
                row = frame.iloc[:1].copy()
                row[label] = _UNSEEN
                fault = _fault(predict, row)
                if fault is not None and (is_number or "to float" in str(fault)):
                    return False
        return True


def _fault(predict: Any, row: Any) -> Exception | None:
    try:
        if not np.isfinite(np.asarray(predict(row), float)).all():
            return ValueError("The prediction is not a number.")
    except Exception as error:
        return error
    return None


@dataclass(frozen=True)
class Matrix:
    """Numbers in their own units, with means for missing values; a 0/1 column for every level."""

    first: Ints  # (features + 1,): where each feature's columns begin
    levels: list[Floats | None]  # the codes that training saw, ascending
    fill: Floats
    marks_gaps: list[bool]
    sparse: bool = False

    @staticmethod
    def fit(features: Floats, categorical: tuple[bool, ...]) -> "Matrix":
        levels: list[Floats | None] = []
        fill, marks_gaps, widths = [], [], [0]
        for column, is_text in zip(features.T, categorical, strict=True):
            seen = column[~np.isnan(column)]
            codes = np.unique(seen) if is_text or not len(seen) else None
            levels.append(codes)
            fill.append(seen.mean() if len(seen) else 0.0)
            marks_gaps.append(len(column) - len(seen) >= _LEAST_GAPS)
            widths.append((1 if codes is None else len(codes)) + marks_gaps[-1])
        return Matrix(np.cumsum(widths), levels, np.array(fill), marks_gaps)

    @property
    def width(self) -> int:
        return max(int(self.first[-1]), 1)

    def of(self, rows: Rows, marks: Floats | None = None) -> Any:
        from scipy import sparse

        shape = (len(rows), self.width)
        dense = None if self.sparse else np.zeros(shape)
        entries = []
        for at, (column, codes) in enumerate(zip(rows.features.T, self.levels, strict=True)):
            gaps = np.isnan(column)
            places = np.full(len(rows), self.first[at])
            if codes is None:
                of_feature = [(np.arange(len(rows)), places, np.where(gaps, self.fill[at], column))]
            else:
                known = np.flatnonzero(np.isin(column, codes))
                places = places[known] + np.searchsorted(codes, column[known])
                of_feature = [(known, places, np.ones(len(known)))]
            if self.marks_gaps[at]:
                ones = np.ones(gaps.sum())
                of_feature.append(
                    (np.flatnonzero(gaps), np.full(len(ones), self.first[at + 1] - 1), ones)
                )
            if dense is None:
                entries += of_feature
            else:
                for row, place, value in of_feature:
                    dense[row, place] = value
        if dense is not None:
            return dense if marks is None else np.hstack([dense, marks])
        row, place, value = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csr_matrix((value, (row, place)), shape)
        return matrix if marks is None else sparse.hstack([matrix, marks], "csr")

"""What the Python functions return."""

import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

from dropel.schema import read_result
from dropel.schema.base import JobResult
from dropel.schema.evaluation import ValuedResult
from dropel_tasks.errors import InputError
from dropel_tasks.stores.locations import Content, locate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from dropel_tasks.policies.policy import Policy

_MAIN_TABLES = ("estimates", "shifts", "history", "problems")


class Result:
    """A finished job. It prints as the terminal does, and shows as tables in a notebook."""

    def __init__(self, document: dict[str, Any]) -> None:
        self._document = document

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints and `result.json` holds."""
        return copy.deepcopy(self._document)

    def to_frame(self, table: str | None = None) -> "pd.DataFrame":
        """One row for each estimate (or shift), or for each entry of the list named `table`."""
        import pandas as pd

        tables = [
            key
            for key, value in self._document.items()
            if isinstance(value, list) and all(isinstance(entry, dict) for entry in value)
        ]
        table = table or next((key for key in _MAIN_TABLES if key in tables), "warnings")
        if table not in tables:
            raise InputError(f"This result has no table {table!r}. It has: {', '.join(tables)}.")
        if table == "estimates" and isinstance(result := self._result(), ValuedResult):
            # A script that keeps only this table still sees the doubts.
            entries = [
                entry.to_dict(exclude=["covariance"]) | {"warnings": _codes(result, entry.policy)}
                for entry in result.estimates
            ]
            return pd.json_normalize(entries, sep="_")
        if table == "gains":
            doubted = self._result()
            entries = [
                entry | {"warnings": _codes(doubted, entry["policy"], entry["baseline"])}
                for entry in self._document[table]
            ]
            return pd.json_normalize(entries, sep="_")
        return pd.json_normalize(self._document[table], sep="_")

    def plot(self, chart: str | None = None) -> "Figure":
        """For matplotlib: the main chart, "gains", "segments", "confounding" or "forecast"."""
        from dropel.report.figure import draw

        return draw(self._result(), chart)

    def __repr__(self) -> str:
        from dropel.terminal.summary import summary_text

        return summary_text(self._result())

    def _repr_html_(self) -> str:
        from dropel.report import render_fragment

        return render_fragment(self._result())

    def _result(self) -> JobResult:
        return read_result(self._document)


def _codes(result: JobResult, *policies: str) -> str:
    return ",".join(sorted({w.code for w in result.warnings if w.policy in (None, *policies)}))


class LearnResult(Result):
    """The result of `learn`, with the policy that it chose."""

    def __init__(self, document: dict[str, Any], saved_policy: Content) -> None:
        super().__init__(document)
        self._saved_policy = (
            saved_policy if isinstance(saved_policy, str | bytes) else locate(saved_policy).read()
        )

    @cached_property
    def policy(self) -> "Policy":
        """The same policy that `load_policy` reads from `policy.json`."""
        from dropel_tasks.policies.saved import parse_policy

        saved = self._saved_policy
        return parse_policy(saved if isinstance(saved, str) else saved.decode())

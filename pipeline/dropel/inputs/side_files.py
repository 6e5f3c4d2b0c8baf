"""Tells what lies beside a log's files from the files themselves, and accounts for it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dropel_tasks.data.names import shorten
from dropel_tasks.errors import Notice

_SIDE_FILE = re.compile(
    r"""
    _(success|started|committed|common_metadata|metadata)(_\w+)?
    | (\._|~\$).* | \.(ds_store|git\w*|keep) | thumbs\.db
    | (readme|licen[cs]e|copying|notice|changelog)(\.txt)?
    | .*manifest | (.*[-_.])?manifest(-files|-summary)?\.json | [0-9a-f-]{36}-manifest\.csv
    | (schema|metadata|export_(tables_)?info.*)\.json
    | .*\.(metadata|crc|md5|sha\d*|checksum|lock|avsc|ini|toml|ya?ml)
    | .*\.(md|rst|html?|pdf|docx?|pptx?|png|jpe?g|svg|py|ipynb|sql|sh)
    | .*\.(r|rmd|qmd|rproj|do|ado|smcl|sps|spv|sas|sas7bcat)
    """,
    re.IGNORECASE | re.VERBOSE,
)
_TOOL_FOLDER = re.compile(r"\.(git|svn|hg|venv|ipynb_checkpoints|\w+_cache)|__(MACOSX|pycache__)")
_UNFINISHED = re.compile(r"_temporary|.*\.(tmp|part|partial|inprogress|crdownload|_copying_)", re.I)
_DOUBTFUL = ("hidden", "unfinished")  # these may hold rows


@dataclass(frozen=True)
class PassedOver:
    name: str
    reason: str


def reason_to_pass(name: str, is_folder: bool) -> str | None:
    """Why an entry of a folder is not read, if it is not."""
    if is_folder and re.match(r"\w+=", name):
        return None
    if (_TOOL_FOLDER if is_folder else _SIDE_FILE).fullmatch(name):
        return "not data"
    if _UNFINISHED.fullmatch(name):
        return "unfinished"
    return "hidden" if name.startswith((".", "_")) else None


def describe_passed(passed: Sequence[PassedOver]) -> dict[str, Any]:
    first = sorted(passed, key=lambda each: (each.reason not in _DOUBTFUL, each.name))[:20]
    found = {"files_passed_over": len(passed), "first_passed_over": [dict(vars(p)) for p in first]}
    return found if passed else {}


def warn_of_passed(passed: Sequence[PassedOver]) -> list[Notice]:
    doubtful = [each for each in passed if each.reason in _DOUBTFUL]
    message = (
        f"Not read, though they may hold rows: {list_passed(doubtful)}. If they belong to the log, "
        "wait until they are complete, and rename them or name them beside the folder."
    )
    return [Notice("files_passed_over", message)] if doubtful else []


def list_passed(passed: Sequence[PassedOver]) -> str:
    names = sorted(f"{shorten(each.name, 200)} ({each.reason})" for each in passed)
    return ", ".join(names[:4]) + f" and {len(names) - 4:,} more" * (len(names) > 4)

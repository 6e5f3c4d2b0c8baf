"""Distributionally robust off-policy evaluation and learning.

The names in `__all__` are the public interface. Each is imported on first use, so that the
command line starts at once and a service that only calls `load_policy` stays small.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dropel.support.release import __version__ as __version__
from dropel_tasks.errors import EmptyWindowError, InputError, RunError

if TYPE_CHECKING:
    from dropel.api import (
        apply,
        calibrate,
        check,
        evaluate,
        history,
        learn,
        load_policy,
        run,
        simulate,
    )
    from dropel.jobs.worst_case.sample import robust_value
    from dropel.results import LearnResult, Result
    from dropel_tasks.sets import FDivergence

__all__ = [
    "EmptyWindowError",
    "FDivergence",
    "InputError",
    "LearnResult",
    "Result",
    "RunError",
    "apply",
    "calibrate",
    "check",
    "evaluate",
    "history",
    "learn",
    "load_policy",
    "robust_value",
    "run",
    "simulate",
]

_HOMES = {
    "FDivergence": "dropel_tasks.sets",
    "LearnResult": "dropel.results",
    "Result": "dropel.results",
    "robust_value": "dropel.jobs.worst_case.sample",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'dropel' has no attribute {name!r}")
    found = getattr(import_module(_HOMES.get(name, "dropel.api")), name)
    if name not in _HOMES:
        import_module("dropel.api").show_arguments(found)
    return found


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""One function for each job. Every command-line option is a keyword argument of the same name."""

import inspect
import logging
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, cast

from dropel.results import LearnResult, Result
from dropel.settings.catalog import JOBS
from dropel_tasks.errors import InputError

if TYPE_CHECKING:
    from dropel_tasks.policies.policy import Policy


def evaluate(log: Any, **options: Any) -> Result:
    """Estimate each policy's worst-case value within radius `delta` of the logged world.

    `log` is a path, a list of paths, a data frame, an Arrow table or an Open Bandit dict.
    Name its columns with `action`, `reward` (or `cost`) and `features`. `policies` maps names
    to specs such as "always:b" or "probs:pi_", or to arrays, callables or fitted models.
    """
    return _start("evaluate", {"log": log, **options})


def learn(log: Any, **options: Any) -> LearnResult:
    """Learn the policy with the best worst-case value at radius `delta`.

    The result's `policy` predicts; its estimates come from rows that learning never saw.
    """
    return cast(LearnResult, _start("learn", {"log": log, **options}))


def apply(policy: Any, contexts: Any, **options: Any) -> Result:
    """Write a saved policy's action and probabilities for each context to the file `out`."""
    return _start("apply", {"policy": policy, "contexts": contexts, **options})


def calibrate(log: Any, **options: Any) -> Result:
    """Measure the shift between the environments in column `by`, or to the contexts `target`."""
    return _start("calibrate", {"log": log, **options})


def check(log: Any, **options: Any) -> Result:
    """Describe a log and list its problems, with no fitting."""
    return _start("check", {"log": log, **options})


def simulate(scenario: str, **options: Any) -> Result:
    """Write `rows` rows of a scenario whose true values are known to the path `out`."""
    return _start("simulate", {"scenario": scenario, **options})


def history(runs: str | os.PathLike[str], **options: Any) -> Result:
    """List the values of the runs that were stored under the folder `runs`, oldest first."""
    return _start("history", {"runs": runs, **options})


def run(config: str | os.PathLike[str], **overrides: Any) -> Result:
    """Run the job in a YAML file. Keyword arguments take the place of its keys."""
    from dropel.settings.job_file import read_config

    read = read_config(_path(config, "a YAML job file"), overrides)
    return _start(read.job.name, {**read.options, **read.job.by_field(overrides)})


def load_policy(path: str | os.PathLike[str]) -> "Policy":
    """Read the `policy.json` that `learn` saved. This imports neither Ray nor LightGBM."""
    from dropel_tasks.policies.saved import read_policy

    return read_policy(_path(path, "a policy.json"))


def _path(given: Any, what: str) -> str | os.PathLike[str]:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"Expected the path of {what}, but got {type(given).__name__}.")
    return given


def show_arguments(function: Callable[..., Any]) -> None:
    """Lists a job's settings in its function's signature, for `help` and for completion."""
    if function.__name__ not in JOBS or hasattr(function, "__signature__"):
        return
    job, signature = JOBS[function.__name__], inspect.signature(function)
    fields = {n: field for n, field in job.model.model_fields.items() if n not in job.arguments}
    named = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=inspect.Parameter.empty if field.is_required() else field.default,
        )
        for name, field in fields.items()
    ]
    *arguments, _ = signature.parameters.values()
    vars(function)["__signature__"] = signature.replace(parameters=[*arguments, *named])
    meanings = "".join(f"\n    {name}: {field.description}" for name, field in fields.items())
    function.__doc__ = f"{inspect.getdoc(function)}\n\nArgs:{meanings}"


def _warn(reason: str) -> None:
    logging.getLogger("dropel").warning("dropel is %s.", reason)


def _start(kind: str, options: Mapping[str, Any]) -> Result:
    settings = JOBS[kind].parse(options)
    from dropel.runner import run_job

    outcome = run_job(kind, settings, waiting=_warn)
    if kind == "learn":
        return LearnResult(outcome.document, outcome.files["policy.json"])
    return Result(outcome.document)

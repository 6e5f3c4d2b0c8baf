"""Options that were given but have no effect. The job still runs, and its result says so."""

from collections.abc import Collection, Iterable, Iterator, Set
from typing import Any

from dropel.settings.execution import ExecutionSettings
from dropel_tasks.errors import Notice

# The names of some settings, and why they have no effect here.
_Rule = tuple[Collection[str], str]

_REWARD_MODELS = ("outcome_model", "continuum", "localizations")
_WEIGHTS = ("propensity_model", "clip", "self_normalize")
_SPLITS = ("folds", "repeats")
_WITH_PROPENSITIES = {"vw", "vw-adf", "dsjson"}
# Defaults that the settings of an earlier release's result do not spell out.
_ADDED = {"shift", "shrink_weights", "delta_rule", "forecast_level"}
_ENCODED = {"dta", "sav", "sas7bdat", "xpt", "rda", "rds"}  # not text, but holding some
_TEXT = {"csv", "jsonl", *_WITH_PROPENSITIES}


def unused(name: str, reason: str) -> Notice:
    return Notice("unused_option", f"--{name.replace('_', '-')} has no effect: {reason}.")


def unused_options(
    kind: str, settings: Any, formats: Set[str] = frozenset(), files: int = 0
) -> list[Notice]:
    """Without the `formats` that were read, only what the settings alone show is found."""
    rules = [*_of_time(settings), *_of_files(settings, formats, files)]
    if getattr(settings, "delta_from", True) is None:
        rules.append((["delta_rule"], "it picks the δ of --delta-from, which is not given"))
    if kind in _JOBS:
        is_logged = getattr(settings, "propensity", None) is not None
        rules += _JOBS[kind](settings, is_logged or bool(formats & _WITH_PROPENSITIES))
    return _notices(settings, rules)


def unused_placement(kind: str, settings: Any) -> list[Notice]:
    """Those about where a job runs and is stored, which a stored result never mentions."""
    rules: list[_Rule] = []
    if kind == "simulate":
        if settings.backend in ("ray", "processes") or settings.address is not None:
            rules.append((["backend", "address"], "simulate writes its files in this process"))
    elif getattr(settings, "backend", None) == "serial" and (settings.workers or 1) > 1:
        rules.append((["workers"], "the serial backend runs one task at a time"))
    if getattr(settings, "fresh", False):
        if kind == "check":
            rules.append((["fresh"], "check never reuses a stored run"))
        elif settings.out is None and settings.runs is None:
            rules.append((["fresh"], "without --out or --runs there is no stored run to reuse"))
    return _notices(settings, rules)


def is_given(settings: Any, name: str) -> bool:
    """Whether the user chose this setting, even if at its default.

    A job that spells out every default, as the settings in a result do, has chosen none of them.
    """
    fields, named = type(settings).model_fields, settings.model_fields_set
    if name not in named or getattr(settings, name) is None:
        return False
    defaults = {
        key: field.default
        for key, field in fields.items()
        if key not in ExecutionSettings.model_fields
        and isinstance(field.default, int | float | str)
    }
    is_replay = len(defaults) > 1 and defaults.keys() - _ADDED <= named
    return not (is_replay and name in defaults and getattr(settings, name) == defaults[name])


def _notices(settings: Any, rules: Iterable[_Rule]) -> list[Notice]:
    reasons: dict[str, str] = {}
    for names, reason in rules:
        for name in names:
            if is_given(settings, name):
                reasons.setdefault(name, reason)
    return [unused(name, reason) for name, reason in reasons.items()]


def _of_time(settings: Any) -> Iterator[_Rule]:
    if hasattr(settings, "window") and settings.window is None:
        reason = "without --window, rows of all times are used"
        yield ["time_column"], reason
        if settings.runs is None:  # where it dates the run
            yield ["as_of"], reason


def _of_files(settings: Any, formats: Set[str], files: int) -> Iterator[_Rule]:
    if not formats:
        return
    if not files:
        yield ["format"], "the input is a table in memory"
    readers = {"sheet": {"xlsx", "rda", "rds"}, "header_line": {"csv", "xlsx"}}
    if getattr(settings, "target", None) is None:  # whose files these two describe as well
        readers |= {"delimiter": {"csv"}, "encoding": _TEXT | _ENCODED}
    for name, readable in readers.items():
        if not formats & readable:
            found = ", ".join(sorted(formats))
            yield [name], f"it is for {', '.join(sorted(readable))} files, and the input is {found}"


def _of_estimator(estimator: str, has_propensities: bool) -> Iterator[_Rule]:
    if estimator in ("snips", "ips"):
        yield _REWARD_MODELS, f"{estimator} has no model of the reward. Use --estimator ldr"
        yield ["self_normalize"], "snips always scales its weights, and ips never does"
        if has_propensities:
            yield _SPLITS, f"with logged propensities, {estimator} fits no model"
    if estimator == "dm":
        yield _WEIGHTS, "the values of dm rest on no importance weights"
    if estimator == "ldr":
        yield ["continuum"], "only cdr and dm use it, and the estimator is ldr"
    else:
        yield ["localizations"], f"only ldr uses it, and the estimator is {estimator}"


def _of_evaluate(settings: Any, has_propensities: bool) -> Iterator[_Rule]:
    specs = list(settings.policies.values())
    is_logged = all(isinstance(spec, str) and spec.strip().lower() == "logged" for spec in specs)
    is_modelled = not settings.is_papers_set or settings.segments or settings.confounding
    if is_logged and not is_modelled:
        reason = "the logging policy is valued from its own rewards, with no model or weights"
        yield [*_REWARD_MODELS, *_WEIGHTS, *_SPLITS], reason
        if settings.estimator != "ips":  # whose interval differs
            yield ["estimator"], reason
    yield from _of_estimator(settings.estimator, has_propensities)
    radii = set(settings.delta or ()) if settings.delta_from is None else set()
    is_searched = settings.threshold is not None or settings.baseline is not None
    if radii == {0} and not is_searched and not settings.reward_delta:
        yield ["divergence", "localizations"], "δ is 0, which allows no shift"
    if len(specs) == 1:
        yield ["baseline"], "there is no other policy to compare with it"
        if len(radii) == 1:
            yield ["simultaneous"], "there is only one interval"


def _of_learn(settings: Any, has_propensities: bool) -> Iterator[_Rule]:
    if settings.learners == ["constant"]:
        yield ["policy_class", "depth"], "the only candidate takes one action everywhere"
    if [] in (settings.features, settings.policy_features):
        yield ["policy_class", "depth"], "the policy reads no feature"
    if settings.policy_class != "tree":
        reason = f"it is for --policy-class tree, and the class is {settings.policy_class}"
        yield ["depth"], reason
    if {*settings.learners} <= {"snips", "ips"}:
        yield ["continuum"], "snips and ips learn with no model of the reward"
    if settings.allowed_actions is not None and len(settings.allowed_actions) == 1:
        yield ["min_probability"], "only one action is allowed"
    if not settings._is_plain:
        yield ["continuum"], "with --baseline or --shift, the reward has another model"
    if settings.delta == 0 and not settings.reward_delta:
        yield ["divergence", "localizations"], "δ is 0, which allows no shift"


def _of_calibrate(settings: Any, has_propensities: bool) -> Iterator[_Rule]:
    if not settings.tested:
        names = [*_REWARD_MODELS, *_WEIGHTS, *_SPLITS, "estimator", "propensity", "propensity_of"]
        yield names, "calibrate uses it only to value policies in --backtest"
        yield ["forecast_level"], "there is no --policy to forecast"
    if len(settings.tested) == 1:
        yield ["baseline"], "there is no other policy to compare with it"
    yield from _of_estimator(settings.estimator, has_propensities)
    if settings.by is None:
        yield ["cover"], "--target is one population, and its own shift is suggested"


def _of_simulate(settings: Any, has_propensities: bool) -> Iterator[_Rule]:
    if settings.days is None:
        yield ["start"], "without --days the rows have no dates"
    if set(settings.delta or ()) == {0}:
        yield ["divergence"], "δ is 0, which allows no shift"


_JOBS = {
    "evaluate": _of_evaluate,
    "learn": _of_learn,
    "calibrate": _of_calibrate,
    "simulate": _of_simulate,
}

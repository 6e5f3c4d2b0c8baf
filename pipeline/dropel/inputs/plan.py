"""What to read, settled from the headers alone, so that a wrong name is refused at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from dropel.backends import Backend
from dropel.inputs import columns
from dropel.inputs.catalogue import ItemTable, open_catalogue
from dropel.inputs.files import list_files
from dropel.inputs.handing import loadings, with_categories
from dropel.inputs.policies import Request, array_key, request
from dropel.inputs.second_choices import with_second_choices
from dropel.inputs.sources import Sources, find_sources
from dropel.inputs.window import window_column, window_gaps
from dropel.settings.calibrate import CalibrateSettings
from dropel.settings.estimation import EstimationSettings
from dropel.settings.log import LogSettings
from dropel.settings.unused import unused
from dropel_tasks.data.formats.pieces import Roles
from dropel_tasks.data.frames import is_pandas
from dropel_tasks.data.layout import AVAILABLE, ColumnGroup, Layout
from dropel_tasks.data.names import Header
from dropel_tasks.data.where import Condition, parse_where
from dropel_tasks.errors import InputError, Notice


@dataclass(frozen=True)
class Plan:
    sources: Sources
    roles: Roles | None
    layout: Layout  # its features include the other columns that saved policies read
    features: tuple[str, ...]
    requests: dict[str, Request]
    notices: list[Notice]
    estimators: dict[str, Any]  # the user's, by setting
    handed: tuple[str, ...]  # the columns that the user's code reads
    table: ItemTable | None = None  # of --action-features

    def is_asked_of_items(self, policy: Request) -> bool:
        return bool(self.layout.decision) or policy.kind == "items"


def plan_reading(
    settings: LogSettings,
    backend: Backend,
    policies: Mapping[str, Any],
    per_action: Mapping[str, Any],
    keep: Sequence[str],
    complete: bool = True,
) -> Plan:
    """Unless `complete`, the action, the reward and the features may be left unnamed."""
    requests = {name: request(name, policy) for name, policy in policies.items()}
    tests = [parse_where(settings.where)] if settings.where else []
    files = list_files(settings)
    if time := window_column(files, settings):
        bounds = tuple(moment.isoformat() for moment in settings.window_bounds() or ())
        tests.append(Condition("during", time, bounds))
    where = Condition("and", parts=tuple(tests)) if tests else None

    choices = {array_key(name): r.value for name, r in requests.items() if r.kind == "action"}
    prefixes = {name: r for name, r in requests.items() if r.kind in ("probs", "scores")}
    predictions = {key: value for key, value in per_action.items() if isinstance(value, str)}
    expected = [*columns.mentioned(settings), *choices.values(), *keep]
    expected += where.columns if where else ()
    open_ended = (
        not complete
        or bool(prefixes or predictions or settings.available)
        or any(map(columns.is_pattern, expected))
    )
    open_ended = open_ended or settings.features is None
    arrays = any(r.kind == "array" for r in requests.values()) or len(predictions) < len(per_action)
    arrays = arrays or not isinstance(settings.propensity, str | Real | None)
    sources = find_sources(
        settings.log,
        files,
        settings,
        backend,
        expected,
        open_ended,
        where=where,
        by_position=arrays,
    )
    header, roles = sources.header, columns.format_roles(sources)

    layout = columns.role_layout(settings, header, roles, where)
    _require_a_method(settings, requests, len(predictions) < len(per_action))

    def group(prefix: str, title: str, probabilities: bool) -> ColumnGroup:
        if settings.decision:  # one column, with a number beside each item
            return ColumnGroup(title, {"": prefix}, probabilities)
        return columns.column_group(prefix, header, title, probabilities)

    groups = {
        array_key(name): group(r.value, f"the policy '{name}'", r.kind == "probs")
        for name, r in prefixes.items()
    }
    table = None
    if settings.action_features is not None and layout.action:
        encodings = (r.value._space.encoding for r in requests.values() if r.kind == "items")
        learned = next(encodings, None)
        table = open_catalogue(settings.action_features, layout.action, settings, backend, learned)
        layout = replace(layout, catalogue=table.catalogue)
    elif not settings.decision:  # it is shown no items, so it chooses among its own
        has_lists = roles and roles.offered
        for name, one in requests.items():
            if one.kind == "items" and (one.value._space.first is None or not has_lists):
                requests[name] = replace(one, kind="saved")
    for key, prefix in predictions.items():
        if key == "action_costs" and table and table.has(prefix):
            continue
        title = "--action-costs" if key == "action_costs" else f"the {key} predictions"
        groups[key] = group(prefix, title, False)
    if settings.decision:
        layout = replace(layout, on_offer=settings.available)
    elif settings.available is not None:
        groups[AVAILABLE] = group(settings.available, "--available", False)
    layout = replace(layout, groups=groups, choices=choices)
    layout = columns.with_named_actions(
        layout, [r.value for r in requests.values() if r.kind == "always"]
    )
    named = [
        name for name in header.rejoin(settings.features or ()) if not columns.is_pattern(name)
    ]
    header.require_all(dict.fromkeys(named, "--features") | layout.uses)
    if complete:
        columns.require_roles(layout, settings, header, roles)
    layout, notices = columns.with_features(layout, settings, header, roles)
    notices += [*sources.notices, *window_gaps(files, settings)]
    shown = (table.header if table else None, header if settings.decision else None)
    rankers = {name: one.value for name, one in requests.items() if one.kind == "items"}
    for name, ranker in rankers.items():
        notices += [Notice("usual_items", text, name) for text in ranker._check_columns(*shown)]
    if table and settings.decision:
        of_rankers = [name for ranker in rankers.values() for name in ranker.action_features]
        notices += table.overriding(header, [*layout.features, *of_rankers])
    if roles is not None and roles.left_out and settings.features is None:
        message = (
            f"The log has more features than are used by default: the {len(roles.features)} most "
            "common were kept. With logged probabilities this costs precision, not correctness. "
            "To choose others, use --features."
        )
        notices.append(Notice("features_left_out", message))

    features = given = layout.features
    listed = table.catalogue.table.column_names if table and settings.decision else []
    listed = [name for name in listed if header.find(name) is None]
    if settings.policy_columns is not None:
        taken = columns.stored_names(header, [layout.action, layout.reward, layout.chosen])
        known = Header([*header.columns, *listed], header.owner)
        given = tuple(columns.expand(settings.policy_columns, known, taken, "--policy-columns"))
    elif settings.decision and layout.action:
        given = (settings.decision, layout.action, *features, *listed)
    if settings.policy_columns is not None and not any(
        r.kind == "model" and r.columns is None for r in requests.values()
    ):
        reason = "no policy is a Python function or a model that leaves its columns unnamed"
        notices.append(unused("policy_columns", reason))
    if settings.available or settings.decision or (roles and roles.offered):
        requests, doubts = with_second_choices(requests, header)
        notices += doubts
    requests = {name: r.reading(given, header) for name, r in requests.items()}
    read = {
        kind: [name for r in requests.values() if r.kind == kind for name in r.columns or ()]
        for kind in ("model", "saved", "items")
    }
    read["model"] = [name for name in read["model"] if name not in listed]
    read["saved"] += read["items"]
    estimators = _estimators(settings)
    handed = tuple(dict.fromkeys([*(features if estimators else ()), *read["model"]]))
    labels = dict(layout.named)
    for name, levels in (each for r in requests.values() for each in r.levels.items()):
        labels[name] = labels.get(name, frozenset()).union(levels or ())
    if isinstance(settings, CalibrateSettings) and settings.keeps_na:
        labels[keep[0]] = labels.get(keep[0], frozenset()) | {"NA"}
    layout = replace(
        layout,
        named=labels,
        keep=tuple(dict.fromkeys([*keep, *read["saved"]])),
        originals=loadings(sources, layout, handed),
    )
    header.require_all(layout.uses)
    if is_pandas(settings.log) and not settings.decision:  # its own columns are handed over
        layout = replace(layout, originals={})
    layout = replace(layout, features=tuple(dict.fromkeys([*features, *read["saved"]])))
    layout = with_categories(layout, sources)
    handed = () if settings.decision else handed
    return Plan(sources, roles, layout, features, requests, notices, estimators, handed, table)


def _require_a_method(
    settings: LogSettings, requests: Mapping[str, Request], has_array_of_predictions: bool
) -> None:
    scored = [name for name, one in requests.items() if one.kind == "scores"]
    if scored and not settings.decision:
        raise InputError(
            f"The policy '{scored[0]}' is a column of scores, which needs a long log, with "
            "--decision and --chosen. For this log, give action:COL or probs:PREFIX."
        )
    if settings.decision and (_estimators(settings) or has_array_of_predictions):
        raise InputError(
            "A long log takes no estimator or array as a model. Put your own predictions beside "
            "each item, and give --outcome-model columns:COL, or --propensity COL."
        )


def _estimators(settings: LogSettings) -> dict[str, Any]:
    if not isinstance(settings, EstimationSettings):
        return {}
    found = {name: settings.template(name) for name in ("propensity_model", "outcome_model")}
    return {name: estimator for name, estimator in found.items() if estimator is not None}

"""Gives the log's columns their parts, by what the user said or what the format fixes."""

from __future__ import annotations

import fnmatch
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real

from dropel.inputs.sources import Sources
from dropel.settings.log import LogSettings
from dropel_tasks.data.formats.pieces import Roles
from dropel_tasks.data.labels import action_key, key_of, label_key, number_in
from dropel_tasks.data.layout import ColumnGroup, Layout
from dropel_tasks.data.limits import MAX_FEATURES
from dropel_tasks.data.names import Header, did_you_mean, fold, listing, natural, shorten
from dropel_tasks.data.where import Condition
from dropel_tasks.errors import InputError, Notice


def mentioned(settings: LogSettings) -> list[str]:
    named = [settings.action, settings.reward, settings.cost, settings.weight, settings.cluster]
    named += [*(settings.features or ()), settings.time_column, settings.decision, settings.chosen]
    if isinstance(settings.propensity, str) and number_in(settings.propensity) is None:
        named.append(settings.propensity)
    return [name for name in named if name]


def is_pattern(name: str) -> bool:
    return any(mark in name for mark in "*?[")


def format_roles(sources: Sources) -> Roles | None:
    first = sources.each[0]
    for source in sources.each:
        bandit = source.roles or first.roles
        if bandit and source.detected["format"] != first.detected["format"]:
            raise InputError(
                f"{first.name} is {first.detected['format']}, but {source.name} is "
                f"{source.detected['format']}, which numbers its actions in another way. Read "
                "them apart, or set --format if they are alike."
            )
    return Roles.merged([s.roles for s in sources.each if s.roles]) if first.roles else None


def constant_propensity(settings: LogSettings, header: Header) -> float | None:
    given = settings.propensity
    if isinstance(given, str) and header.find(given) is None:
        top, _, bottom = (number_in(part.strip()) for part in given.partition("/"))
        given = top / bottom if top is not None and bottom else number_in(given.strip())
    if not isinstance(given, Real):
        return None
    if not 0 < float(given) <= 1:
        hint = " If it is a percentage, divide by 100." if float(given) > 1 else ""
        raise InputError(
            f"--propensity is {float(given):g}. It must be above 0 and at most 1.{hint}"
        )
    return float(given)


def role_layout(
    settings: LogSettings, header: Header, roles: Roles | None, where: Condition | None
) -> Layout:
    """Everything but the features and the policies' columns."""
    is_column = isinstance(settings.propensity, str) and not constant_propensity(settings, header)
    layout = Layout(
        action=settings.action,
        reward=settings.reward or settings.cost,
        is_cost=settings.cost is not None,
        propensity=settings.propensity if is_column else None,
        propensity_of=None if settings.propensity_of is None else label_key(settings.propensity_of),
        weight=settings.weight,
        cluster=settings.cluster,
        where=where,
        decision=settings.decision,
        chosen=settings.chosen,
        drop_bad_rows=settings.drop_bad_rows,
    )
    if roles is None:
        return layout
    if settings.decision:
        raise InputError(
            "--decision is for a table with a row for each item on offer. A bandit format lists "
            "them itself: leave out --decision and --chosen."
        )
    own_action = fold(layout.action or roles.action) == fold(roles.action)
    return replace(
        layout,
        action=layout.action or roles.action,
        reward=layout.reward or roles.reward,
        propensity=roles.propensity if settings.propensity is None else layout.propensity,
        weight=layout.weight or roles.weight,
        offered=roles.offered if own_action else None,
        listed=roles.listed if own_action else None,
    )


def with_named_actions(layout: Layout, choices: Iterable[Iterable[object]]) -> Layout:
    """An action that the user names is one, even if it reads NA."""
    labels = {label_key(label) for each in choices for label in each} | {layout.propensity_of or ""}
    columns = filter(None, [layout.action, *layout.choices.values()])
    return replace(layout, named=dict.fromkeys(columns, frozenset(labels)))


def require_roles(
    layout: Layout, settings: LogSettings, header: Header, roles: Roles | None
) -> None:
    lacking = {"--action": layout.action, "--reward (or --cost)": layout.reward}
    if flags := [flag for flag, name in lacking.items() if not name]:
        raise InputError(
            f"Name a column for {' and for '.join(flags)}. {header.owner} has: "
            f"{listing(filter(None, header.columns), 30)}. 'dropel check' suggests a command."
        )
    if header.find(layout.action or "") == header.find(layout.reward or ""):
        raise InputError(f"The column '{layout.action}' cannot be both the action and the outcome.")
    if settings.features is None and roles is None:
        taken = stored_names(header, [*layout.labels, *layout.measures])
        others = [name for name in header.columns if name and name not in taken]
        raise InputError(
            "--features is required: name the columns that were known before the action, and none "
            f"recorded after it, or give --features '' for none. The candidates are: "
            f"{listing(others, 60) or '(none)'}."
        )


def with_features(
    layout: Layout, settings: LogSettings, header: Header, roles: Roles | None
) -> tuple[Layout, list[Notice]]:
    given = settings.features if settings.features is not None else roles.features if roles else ()
    taken = stored_names(header, [*layout.labels, *layout.measures])
    features = expand(given, header, taken, "--features")
    outcomes = stored_names(header, [layout.action, layout.reward, layout.chosen])
    notices = [
        Notice(
            "leaking_feature",
            f"The feature '{name}' is the action or the outcome itself, so it was left out.",
        )
        for name in features
        if header.find(name) in outcomes
    ]
    features = [name for name in features if header.find(name) not in outcomes]
    if roles and layout.catalogue is None and (rare := roles.rare_action_features):
        message = (
            f"The actions have more features than are used: the {len(roles.action_features)} most "
            f"common were kept. Left out: {listing(rare, 5)}."
        )
        notices.append(Notice("features_left_out", message))
    if len(features) > MAX_FEATURES:
        raise InputError(f"There are {len(features):,} features; the limit is {MAX_FEATURES:,}.")
    listed = Header(layout.catalogue.table.column_names if layout.catalogue else (), "")
    own = [
        name for name in settings.categorical or () if header.find(name) or not listed.find(name)
    ]
    named = expand(own, header, taken, "--categorical")
    stored = {header.find(name): name for name in features}
    if others := [name for name in named if header.find(name) not in stored]:
        raise InputError(f"--categorical names {listing(others)}. Add each to --features too.")
    categorical = frozenset(stored[header.find(name)] for name in named)
    layout = replace(layout, features=tuple(features), textual=categorical, categorical=categorical)
    return layout, notices


def expand(given: Iterable[str], header: Header, taken: Collection[str], use: str) -> list[str]:
    """Patterns pass over the `taken` columns. Their matches are sorted, as files may differ."""
    found: dict[str, str] = {}
    for name in header.rejoin(list(given)):
        if not is_pattern(name) or header.find(name) is not None:
            found.setdefault(header.require(name, use), name)
            continue
        free = (column for column in header.columns if column and column not in taken)
        matches = [column for column in free if fnmatch.fnmatchcase(fold(column), fold(name))]
        if not matches:
            raise InputError(
                f"'{shorten(name)}' ({use}) matches no free column. {header.owner} has: "
                f"{listing(filter(None, header.columns), 30)}."
            )
        for column in sorted(matches, key=lambda column: natural(fold(column))):
            found.setdefault(column, column)
    return list(found.values())


def stored_names(header: Header, names: Iterable[str | None]) -> set[str]:
    return {found for name in names if name and (found := header.find(name))}


def column_group(prefix: str, header: Header, title: str, probabilities: bool) -> ColumnGroup:
    """Every column with the prefix. Which of them name actions is known only after the survey."""
    columns: dict[str, str] = {}
    for column in header.columns:
        name = column.strip()
        label = name[len(prefix) :].strip() if fold(name[: len(prefix)]) == fold(prefix) else ""
        if label and (other := columns.setdefault(key_of(label), column)) != column:
            raise InputError(f"For {title}, '{other}' and '{column}' name the same action.")
    if not columns:
        hint = did_you_mean(prefix, [column[: len(prefix)] for column in header.columns])
        raise InputError(
            f"{header.owner} has no column that starts with '{shorten(prefix)}' ({title}).{hint} "
            f"Its columns are: {listing(filter(None, header.columns), 30)}."
        )
    return ColumnGroup(title, columns, probabilities)


def keyed_by_action(columns: Mapping[str, str], actions: Sequence[str]) -> dict[str, str]:
    """A header may differ from its label in letter case, where that leaves no doubt."""
    free: dict[str, list[str]] = {}
    for action in actions:
        if action not in columns:
            free.setdefault(fold(action), []).append(action)
    keyed, known = {}, set(actions)
    for key, column in columns.items():
        alike = [] if key in known else free.pop(fold(key), [])
        meant = alike[0] if len(alike) == 1 else action_key(key, known)
        keyed[key if meant in columns else meant] = column
    return keyed

from dropel.report.blocks import Block, Document, Mark, Row, Section, Story, Table
from dropel.report.details import repeat_section
from dropel.report.subject import subject_section
from dropel.report.text import count, interval, number, quoted, radius, spread
from dropel.report.values import divergence_words, level_words, log_words

_DASHES = "The dashed line is the suggested δ."
_MODELLED = (
    " The policy is one model of how the actions were logged, the same in every row of this "
    "table. So Actual is its estimated value there, and not the mean that was logged."
)


def tell(document: Document) -> Story:
    shifts, tests = _shifts(document), _backtests(document)
    left = [
        Row([entry["environment"], _rows(entry), entry["reason"]])
        for entry in document["not_measured"]
    ]
    unmeasured = Table("Not measured", ["Group", "Rows", "Why"], left, words=(0, 2), folded=True)
    opening: list[Block] = [
        "For each held-out group, δ and both estimates come from the other rows alone. The bound "
        "held if the policy did no worse there than its worst case."
    ]
    return Story(
        "Choosing δ: the shifts that really occur",
        f"{log_words(document)}; shifts measured by {divergence_words(document['divergence'])}",
        [*_suggestion(document), *_verdicts(document)],
        [shifts, *tests],
        [
            Section(
                "Measured shifts", [_DASHES, shifts, unmeasured] if shifts.rows else [unmeasured]
            ),
            Section("Backtest", [*opening, *tests] if tests else []),
            subject_section(document),
            repeat_section(document),
        ],
    )


def _rows(entry: Document) -> str:
    effective = entry.get("effective_rows", entry["rows"])
    return f"{entry['rows']:,}" + f" (worth {effective:,})" * (effective != entry["rows"])


def _target_note(document: Document) -> str:
    columns = document.get("target_columns", {})
    uses = [
        f"{verb} by its own {quoted(columns[role])}"
        for role, verb in (("weight", "weighted"), ("cluster", "clustered"))
        if columns.get(role)
    ]
    return f"The target is {' and '.join(uses)}." * bool(uses)


def _suggestion(document: Document) -> list[str]:
    found, delta = document["suggestion"], document["suggested_delta"]
    if found is None:
        return ["No shift could be measured, so no δ is suggested; see the warnings."]
    if not delta:
        return [
            "The suggested δ is 0, since the shift does not stand out from noise. One as large as "
            f"{radius(found['ci_high'])} could have gone unseen."
        ]
    where = f": that of {quoted(found['environment'])}" if document["by"] else ""
    least = "at least " * found["lower_bound"]
    words = found["plain_words"]
    sentences = [
        f"Suggested δ: {least}{radius(delta)} ({level_words(document)} {interval(found)}). "
        f"It is {found['rule']}{where}.",
        f"δ says how far the future may differ from the log: {words}.",
    ]
    if found["cover"] and len(document["shifts"]) > 2:
        sentences.append(
            f"It should cover about {found['cover']:.0%} of new environments like these."
        )
    return sentences


def _verdicts(document: Document) -> list[str]:
    noun = "period" if document["period"] else "environment"
    rosy = "too low" if document["objective"]["sense"] == "cost" else "too high"
    return [
        f"Backtest of {quoted(total['policy'])}: the bound held in {total['held']} of "
        f"{count(total['environments'], noun)}. The ordinary estimate was {rosy} in "
        f"{total['too_hopeful']}, and by more than noise in {total['clearly_too_hopeful']}."
        if total["environments"]
        else f"No held-out {noun} can say how {quoted(total['policy'])} does there."
        for total in document.get("backtest_summary", [])
    ]


def _shifts(document: Document) -> Table:
    entries = document["shifts"]
    if not document["period"]:
        entries = sorted(entries, key=lambda entry: -entry["delta"])
    rows = [
        Row(
            [
                entry["environment"],
                _rows(entry),
                number(entry["delta"], spread(entry)),
                interval(entry),
                *(
                    number(entry[part]["delta"], spread(entry)) if entry["rewards"] else ""
                    for part in ("contexts", "rewards")
                ),
                "lower bound" * entry["lower_bound"],
            ],
            [Mark("dot", entry["delta"], entry["ci_low"], entry["ci_high"])],
        )
        for entry in entries
    ]
    against = "the earlier ones" if document["period"] else "the rest"
    title = f"Each {document['by']} against {against}" if document["by"] else "Target against log"
    return Table(
        title,
        [document["by"] or "", "Rows", "δ", level_words(document), "Contexts", "Rewards", ""],
        rows,
        words=(0, 6),
        note="Contexts: the mix of cases differs. "
        "Rewards: the same case and action pay differently."
        if document["by"]
        else _target_note(document),
        reference=document["suggested_delta"],
    )


def _backtests(document: Document) -> list[Table]:
    columns = [document["by"], "δ", "Worst case", "Ordinary", "Actual", "Bound", "δ needed"]
    return [
        Table(
            f"Backtest of {quoted(total['policy'])}: mean {document['objective']['column']}",
            columns,
            [_held_out(row) for row in document["backtest"] if row["policy"] == total["policy"]],
            words=(0, 5),
            key=[("dot", "actual"), ("ring", "worst case from the others")],
            note="δ needed: the least at which the others' worst case reaches the actual value."
            + _MODELLED * total.get("modelled", False),
            folded=at > 0,
        )
        for at, total in enumerate(document.get("backtest_summary", []))
    ]


def _held_out(entry: Document) -> Row:
    values = [number(entry[key], spread(entry)) for key in ("robust", "ordinary", "actual")]
    verdict = {True: "held", False: "missed, within noise", None: "unsupported"}[entry["held"]]
    verdict = "FAILED" if entry["clearly_failed"] else verdict
    marks = [
        Mark("dot", entry["actual"], entry["ci_low"], entry["ci_high"]),
        Mark("ring", entry["robust"]),
    ]
    cells = [entry["environment"], radius(entry["delta"]), *values, verdict]
    return Row([*cells, radius(entry["needed_delta"])], marks)

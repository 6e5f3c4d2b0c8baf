from dropel.report.answer import answer
from dropel.report.blocks import Story
from dropel.report.details import diagnostics_section, repeat_section, worst_case_section
from dropel.report.estimates import brief_tables, value_sections
from dropel.report.shift import what_may_shift
from dropel.report.subject import subject_section
from dropel.report.switching.answer import gain_answer
from dropel.report.switching.confounding import (
    brief_bound_table,
    confounding_section,
    observed_causes,
)
from dropel.report.switching.gains import Gains
from dropel.report.switching.segments import brief_segment_table, segment_section
from dropel.report.switching.tables import brief_gain_tables, gain_section
from dropel.report.values import Values
from dropel.schema.evaluation import Evaluation


def tell(result: Evaluation) -> Story:
    gains = Gains(result)
    values = gains.values
    parts = [brief_segment_table(gains), brief_bound_table(result)]
    if result.gains:
        opening, brief = gain_answer(gains), [*brief_gain_tables(gains), *parts]
        brief += brief_tables(values)
    else:
        opening, brief = _without_gains(values, result), [*brief_tables(values), *parts]
    featured = list(dict.fromkeys([*(entry.policy for entry in gains.spoken), *values.featured()]))
    return Story(
        f"Policy evaluation: {values.quantity}",
        values.subtitle,
        opening,
        brief,
        [
            gain_section(gains),
            segment_section(gains),
            confounding_section(result),
            *value_sections(values),
            worst_case_section(values, featured),
            subject_section(result),
            diagnostics_section(result.diagnostics, allows_hidden=bool(result.confounding_bounds)),
            repeat_section(result),
        ],
        featured,
    )


def _without_gains(values: Values, result: Evaluation) -> list[str]:
    sentences = [*answer(values), what_may_shift(values) if result.shift else ""]
    sentences.append(observed_causes(result))
    if not result.comparisons and len(values.at(values.focus)) > 1:
        sentences.append("To see what a switch gains, name the policy in use with --baseline.")
    return list(filter(None, sentences))

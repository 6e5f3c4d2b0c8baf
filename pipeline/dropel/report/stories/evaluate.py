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
from dropel.report.switching.decision import recommend
from dropel.report.switching.gains import Gains
from dropel.report.switching.segments import brief_segment_table, segment_section
from dropel.report.switching.tables import brief_gain_tables, gain_section
from dropel.report.values import Values
from dropel.schema.evaluation import Evaluation


def tell(result: Evaluation) -> Story:
    gains, advice = Gains(result), recommend(result)
    values = gains.values
    parts = [brief_segment_table(gains), brief_bound_table(result)]
    if advice and result.gains:
        opening, brief = gain_answer(gains, advice.policy), [*brief_gain_tables(gains), *parts]
        brief += brief_tables(values, gains.main_radii if result.curve else ())
    else:
        opening, brief = _without_gains(values, result), [*brief_tables(values), *parts]
    featured = [advice.policy, advice.baseline] if advice else values.featured()
    return Story(
        f"Policy evaluation: {values.quantity}",
        values.subtitle,
        [advice.message if advice else _no_advice(values), *opening],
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
        advice.verdict if advice else "",
    )


def _no_advice(values: Values) -> str:
    remedy = "name the policy in use with --baseline"
    if values.result.settings.get("baseline") is not None:
        remedy = "add a policy to compare with the baseline"
    elif len(values.policies) == 1 and values.policies != ["logged"]:
        remedy = "add the policy in use, as with --policy logged --baseline logged"
    elif len(values.policies) == 1:
        remedy = "add a new policy, and --baseline logged"
    return f"This run does not say whether to switch: for that, {remedy}."


def _without_gains(values: Values, result: Evaluation) -> list[str]:
    sentences = [*answer(values), what_may_shift(values) if result.shift else ""]
    sentences.append(observed_causes(result))
    return list(filter(None, sentences))

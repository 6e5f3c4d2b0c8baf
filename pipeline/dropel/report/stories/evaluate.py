from dropel.report.answer import answer
from dropel.report.blocks import Story
from dropel.report.details import diagnostics_section, repeat_section, worst_case_section
from dropel.report.estimates import brief_tables, value_sections
from dropel.report.subject import subject_section
from dropel.report.values import Values
from dropel.schema.evaluation import Evaluation


def tell(result: Evaluation) -> Story:
    values = Values(result)
    return Story(
        f"Policy evaluation: {values.quantity}",
        values.subtitle,
        answer(values),
        brief_tables(values),
        [
            *value_sections(values),
            worst_case_section(values, values.featured()),
            subject_section(result),
            diagnostics_section(result.diagnostics),
            repeat_section(result),
        ],
        values.featured(),
    )

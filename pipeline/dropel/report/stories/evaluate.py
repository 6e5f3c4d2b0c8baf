from dropel.report.answer import answer
from dropel.report.blocks import Document, Story
from dropel.report.details import diagnostics_section, repeat_section, worst_case_section
from dropel.report.estimates import brief_tables, value_sections
from dropel.report.subject import subject_section
from dropel.report.values import Values


def tell(document: Document) -> Story:
    values = Values(document)
    return Story(
        f"Policy evaluation: {values.quantity}",
        values.subtitle,
        answer(values),
        brief_tables(values),
        [
            *value_sections(values),
            worst_case_section(values, values.featured()),
            subject_section(document),
            diagnostics_section(document),
            repeat_section(document),
        ],
        values.featured(),
    )

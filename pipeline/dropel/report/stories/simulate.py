from dropel.report.blocks import Code, Row, Story, Table
from dropel.report.text import number, radius
from dropel.schema.simulation import Simulation
from dropel_tasks.wording import count


def tell(result: Simulation) -> Story:
    rows = [
        Row(
            [
                entry.policy,
                entry.divergence,
                radius(entry.delta),
                number(entry.value),
                number(entry.best_value),
            ]
        )
        for entry in result.true_values
    ]
    columns = ["Policy", "Divergence", "δ", "True value", "Best of any policy"]
    return Story(
        "",
        f"Wrote {count(result.rows, 'row')} to {result.out}. {result.summary}",
        [],
        [Table("", columns, rows, words=(0, 1)), Code(f"Try:\n  {result.command}")],
    )

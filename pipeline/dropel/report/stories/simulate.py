from dropel.report.blocks import Code, Row, Story, Table
from dropel.report.text import number, radius
from dropel.schema.simulation import Simulation
from dropel_tasks.wording import count, percent, quoted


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
        [
            Table("", columns, rows, words=(0, 1)),
            *_gain_tables(result),
            Code(f"Try:\n  {result.command}"),
        ],
    )


def _gain_tables(result: Simulation) -> list[Table]:
    if not result.true_gains:
        return []
    gains = {
        (entry.delta, entry.shift): number(entry.gain, sign="+") for entry in result.true_gains
    }
    shifted = [
        Row([radius(delta), gains.get((delta, "joint"), ""), gains[delta, "contexts"]])
        for delta in dict.fromkeys(delta for delta, _ in gains)
    ]
    groups = [
        Row([f"{entry.column}: {entry.level}", percent(entry.share), number(entry.gain, sign="+")])
        for entry in result.true_segments
    ]
    title = f"True worst-case gain over {quoted(result.true_gains[0].baseline)}"
    return [
        Table(title, ["δ", "--shift joint", "--shift contexts"], shifted, words=()),
        Table("True gain by group, with no shift", ["Group", "Share", "Gain"], groups),
    ]

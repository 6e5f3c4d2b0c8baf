from dropel.report.blocks import Code, Document, Row, Story, Table
from dropel.report.text import count, number, radius


def tell(document: Document) -> Story:
    rows = [
        Row(
            [
                entry["policy"],
                entry["divergence"],
                radius(entry["delta"]),
                number(entry["value"]),
                number(entry["best_value"]),
            ]
        )
        for entry in document["true_values"]
    ]
    columns = ["Policy", "Divergence", "δ", "True value", "Best of any policy"]
    return Story(
        "",
        f"Wrote {count(document['rows'], 'row')} to {document['out']}. {document['summary']}",
        [],
        [Table("", columns, rows, words=(0, 1)), Code(f"Try:\n  {document['command']}")],
    )

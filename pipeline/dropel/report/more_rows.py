"""How many more rows would settle a question."""

from dropel.schema.reading import FittedResult

_MOST_GROWTH = 100  # times the log's rows; beyond that, waiting for more is no plan


def more_rows(result: FittedResult, gain: float, margin: float) -> tuple[str, int | None]:
    """The words, and the rows that bring a `margin`, which falls as 1/√n, down to the gain."""
    if margin >= abs(gain) * _MOST_GROWTH**0.5:
        return f"the gain is so near 0 that even {_MOST_GROWTH} times the data may not tell", None
    growth = (margin / gain) ** 2
    rows = int(float(f"{result.rows * (growth - 1):.2g}"))
    more = f"about {rows:,} more rows"
    if result.settings.get("cluster"):
        more = f"about {float(f'{growth:.2g}'):g} times as many clusters ({rows:,} more rows)"
    return f"{more} should settle it", rows

"""A story of made-up charts, at the sizes and scales that strain a page."""

import numpy as np

from dropel.report.blocks import Band, Curves, Mark, Point, Row, Section, Series, Story, Table, Tick


def forest(count):
    values = np.sort(np.random.default_rng(0).normal(size=count)).tolist()
    rows = [
        Row([f"School number {at}", f"{y:.2f}"], [Mark("dot", y, y - 0.4, y + 0.4, y < -1.2)])
        for at, y in enumerate(values)
    ]
    key = [("dot", "a school"), ("stressed", "below the bound"), ("reference", "pooled")]
    band = Band("a new school", -1.2, None)
    return Table(f"{count} schools", ["School", "Gain"], rows, key=key, reference=0.0, band=band)


def curves(scale, places):
    series = [
        Series(
            name, [Point(x, y := start - at / 4, y - 0.1, y + 0.1) for at, x in enumerate(places)]
        )
        for name, start in (("a", 1.0), ("b", 0.5))
    ]
    marks = [Tick(places[-1] * part, f"A long name {part}") for part in (1.3, 1.2, 0.5, 0.3)]
    return Curves(series, "x", "y", x_scale=scale, x_marks=marks, x_marks_name="seen")


SCALES = {"root": (0, 0.01, 0.1), "log": (1, 1.5, 2, 8), "linear": (-200, 1500, 4000)}
BLOCKS = [*map(forest, (3, 50, 240)), *(curves(*pair) for pair in SCALES.items())]
STORY = Story("Charts", "", ["<script>alert(1)</script>"], sections=[Section("All", BLOCKS)])

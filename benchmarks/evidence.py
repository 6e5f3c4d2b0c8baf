"""The tables of fixed scenarios in docs/evidence.md: python -m benchmarks.evidence

It takes about half an hour of one core, and a stopped run resumes. After a change to the
estimators, delete the store first.
"""

import argparse

import numpy as np

from benchmarks import pages, trials
from benchmarks.trials import Case, column
from benchmarks.worlds import WORLDS

SIZES = (1000, 5000, 20_000)
PAPER = [Case("paper", rows, 100, known) for known in (True, False) for rows in SIZES]
HARDER = ("nonlinear", "steps", "rare-losses", "rare-clicks")
TABLES = {
    "million": [
        Case(world, 1_000_000, seeds, radii=(0.1,))
        for world, seeds in (("paper", 3), ("corner", 3))
    ],
    "harder": [Case(world, 10_000, 20, radii=WORLDS[world].radii[1:2]) for world in HARDER],
    "paper": PAPER,
    "failures": [
        Case("poor-overlap", 2000, 30, radii=(0.1,)),
        Case("poor-overlap", 2000, 30, known=True, radii=(0.1,)),
        Case("heavy-tails", 2000, 30, radii=(0.1,)),
        Case("heavy-tails", 2000, 30, divergence="cvar", radii=(0.3,)),
        Case("paper", 300, 30, radii=(1.5,)),
    ],
}


def ratio(errors, oracle):
    """The ratio of mean squared errors, with its Monte Carlo error by the delta method."""
    value = np.mean(errors**2) / np.mean(oracle**2)
    error = np.std(errors**2 - value * oracle**2) / np.mean(oracle**2) / len(errors) ** 0.5
    return f"{value:.2f} ± {error:.2f}"


def percent(flags):
    return f"{100 * np.mean(flags):.1f}".removesuffix(".0") + "%"


def row(case, radius, records, table):
    errors, covered = column(records, "error"), column(records, "covered")
    size = errors.std() / len(errors) ** 0.5
    digits = max(1 - int(np.floor(np.log10(size))), 0)
    cells = {
        "Scenario": case.world,
        "Rows": f"{case.rows:,}",
        "Propensities": "logged" if case.known else "estimated",
        "Divergence": case.divergence,
        "δ": f"{radius:g}",
        "Seeds": len(records),
        "Bias": f"{errors.mean():+.{digits}f} ± {size:.{digits}f}",
        "MSE ÷ oracle's": ratio(errors, column(records, "oracle_error")),
        "Coverage": percent(covered),
        "Oracle's": percent(column(records, "oracle_covered")),
        "Width": f"{column(records, 'width').mean():.3g}",
    }
    if table == "million":
        apart = abs(errors - column(records, "oracle_error")) / column(records, "std_error")
        kept = {key: cells[key] for key in ("Scenario", "Seeds")}
        return kept | {"Furthest from the oracle, in standard errors": f"{apart.max():.2f}"}
    if table == "paper":
        return cells
    codes = [code for record in records for code in record["warnings"]]
    silent = [not record["covered"] and not record["warnings"] for record in records]
    return {key: cells[key] for key in cells if key not in ("Width", "Bias")} | {
        "Warned": percent([bool(record["warnings"]) for record in records]),
        "Missed unwarned": percent(silent),
        "Usual warning": f"`{max(sorted(codes), key=codes.count)}`" if codes else "",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=", ".join(TABLES))
    trials.add_arguments(parser)
    arguments = parser.parse_args()
    for table in arguments.tables:
        rows = [
            row(case, radius, records, table)
            for case, by_radius in trials.run(TABLES[table], arguments)
            for radius, records in zip(case.deltas, by_radius, strict=True)
        ]
        # A column that is the same all the way down is said once, in the page's text.
        varying = [key for key in rows[0] if len({one[key] for one in rows}) > 1]
        settings = ("Scenario", "Rows", "Propensities", "Divergence", "Seeds")
        kept = [key for key in rows[0] if key in varying or key not in settings]
        shown = [{key: one[key] for key in kept} for one in rows]
        pages.show(table, shown, "evidence.md" if arguments.seeds is None else None)


if __name__ == "__main__":
    main()

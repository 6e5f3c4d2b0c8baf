"""The paper's figure of mean squared error against rows: python -m benchmarks.error_figure

It shares its stored trials with benchmarks.evidence, and a stopped run resumes.
"""

import argparse
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from benchmarks import evidence, pages, trials
from benchmarks.worlds import WORLDS

# Rows times MSE of LDR²OPE in the result files released with the paper's code, by size and radius.
PUBLISHED = {
    True: [(1.41, 1.83, 1.85), (0.34, 0.55, 0.82), (0.32, 0.45, 0.61)],
    False: [(103, 511, 608), (10.2, 10.0, 498), (1.23, 1.59, 1.82)],
}
SERIES = {"ldr": ("LDR²OPE, dropel", "#009e73", "o-"), "snips": ("SNIPS, dropel", "#0072b2", "^-.")}


def efficiency_bound(radius):
    table = WORLDS["paper"].sample(500_000)
    return trials.oracle_scores("paper", table, "kl", radius).var()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    trials.add_arguments(parser)
    cases = [replace(case, estimator=name) for name in SERIES for case in evidence.PAPER]
    found = {
        (case.estimator, case.known, case.rows): [
            trials.column(one, "error") ** 2 for one in records
        ]
        for case, records in trials.run(cases, parser.parse_args())
    }
    figure, sizes = Figure(figsize=(10, 6), layout="constrained"), np.array(evidence.SIZES)
    panels = figure.subplots(2, 3, sharex=True, sharey="row")
    for at, radius in enumerate(WORLDS["paper"].radii):
        bound = efficiency_bound(radius)
        for axes, known in zip(panels[:, at], (True, False), strict=True):
            for name, (label, colour, style) in SERIES.items():
                squares = np.array([found[name, known, rows][at] for rows in evidence.SIZES])
                error = 2 * squares.std(axis=1) / squares.shape[1] ** 0.5
                axes.errorbar(sizes, squares.mean(axis=1), error, fmt=style, c=colour, label=label)
            published = np.array(PUBLISHED[known])[:, at] / sizes
            axes.plot(sizes, published, "x--", c="#d55e00", label="LDR²OPE, as published")
            axes.plot(sizes, bound / sizes, ":", c="black", label="efficiency bound")
            title = f"δ = {radius:g}, {'logged' if known else 'estimated'} propensities"
            axes.set(xscale="log", yscale="log", title=title)
            axes.set_xticks(sizes, [f"{rows:,}" for rows in sizes])
    figure.supxlabel("rows", fontsize=10)
    figure.supylabel("mean squared error", fontsize=10)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(pages.DOCS / "figures" / "errors.png", dpi=90)


if __name__ == "__main__":
    main()

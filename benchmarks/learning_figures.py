"""The paper's two figures on learning, drawn from this implementation.

    python -m benchmarks.learning_figures maps
    python -m benchmarks.learning_figures values [--backend ray]

Finished work is stored, so the same command resumes.
"""

import argparse
import io
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from PIL import Image

import dropel
from benchmarks.learning import Case, ends, run
from benchmarks.trials import add_arguments, column
from dropel.jobs.simulation.scenarios import PAPER
from dropel_tasks.sets import KL

COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#f0e442", "#cc79a7")
MAP_ROWS, MAP_RADIUS = 20_000, 1.0
SIZES = (1000, 5000, 20_000)
SERIES = {
    "default": ("dropel's default choice", "#009e73", "o-"),
    "cdr": ("CDR²OPL alone", "#d55e00", "s--"),
    "snips": ("SNIPS alone", "#0072b2", "^:"),
}
# The regret of CDR²OPL in the result files released with the paper's code, by rows and radius.
PUBLISHED = {5000: (0.0062, 0.0087, 0.0100), 20_000: (0.0020, 0.0022, 0.0026)}


def best_policy(radius):
    """The best of all policies: the best action at a dual point, and that point, in turn."""
    policy = None
    for _ in range(5):
        solution = PAPER.true_solution(radius, policy=policy)

        def policy(table, solution=solution):
            scores = PAPER.true_means(table, lambda rewards: KL().influence(rewards, solution))
            return np.eye(len(PAPER.actions))[scores.argmax(axis=1)]

    return policy


def draw_map(axes, policy, title):
    side = np.linspace(-1, 1, 241)
    x1, x2 = (part.ravel() for part in np.meshgrid(side, side))
    actions = policy(pa.table({"x1": x1, "x2": x2})).argmax(axis=1)
    colours = {"cmap": ListedColormap(COLOURS), "vmin": 0, "vmax": 4, "interpolation": "nearest"}
    axes.imshow(actions.reshape(len(side), -1), origin="lower", extent=(-1, 1, -1, 1), **colours)
    for action in np.unique(actions):
        axes.text(x1[actions == action].mean(), x2[actions == action].mean(), action, ha="center")
    value = PAPER.true_value(MAP_RADIUS, policy=policy)
    axes.set_title(f"{title}\ntrue value at δ = {MAP_RADIUS:g}: {value:.3f}", fontsize=10)


def maps(arguments):
    log = arguments.store / "maps" / "log.parquet"
    if not log.exists():
        dropel.simulate("paper", rows=MAP_ROWS, out=log)
    figure = Figure(figsize=(9, 6.6), layout="constrained")
    top, bottom = figure.subplots(2, 3, sharex=True, sharey=True)
    draw_map(top[0], PAPER.true_propensities, "Logging policy's likeliest action")
    shown = pq.read_table(log).slice(0, 2500)
    colours = np.array(COLOURS)[shown["action"].to_numpy()]
    bottom[0].scatter(shown["x1"], shown["x2"], c=colours, s=7, linewidths=0)
    bottom[0].set_aspect("equal")
    bottom[0].set_title(f"Logged actions\n{len(shown):,} of {MAP_ROWS:,} rows", fontsize=10)
    for at, radius in enumerate((0.0, MAP_RADIUS), start=1):
        result = dropel.learn(
            log,
            action="action",
            reward="reward",
            features=PAPER.features,
            delta=radius,
            out=log.parent / f"learned_{radius:g}",
            backend=arguments.backend,
            address=arguments.address,
            workers=arguments.workers,
        )
        draw_map(top[at], best_policy(radius), f"Best policy for δ = {radius:g}")
        draw_map(bottom[at], result.policy.predict_proba, f"Learned for δ = {radius:g}")
    for axes in bottom:
        axes.set(xlabel="x1", xticks=(-1, 0, 1), yticks=(-1, 0, 1))
    for axes in (top[0], bottom[0]):
        axes.set(ylabel="x2")
    return figure


def values(arguments):
    cases = [Case("paper", n, d, learner) for n in SIZES for d in PAPER.radii for learner in SERIES]
    found = {case: column(records, "value") for case, records in run(cases, arguments)}
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    for at, (axes, radius) in enumerate(zip(figure.subplots(1, 3), PAPER.radii, strict=True)):
        best = ends("paper", radius)[1]
        axes.axhline(best, color="grey", linewidth=1, label="best of all policies")
        for learner, (label, colour, style) in SERIES.items():
            trials = np.array([found[Case("paper", rows, radius, learner)] for rows in SIZES])
            mean, error = trials.mean(axis=1), trials.std(axis=1, ddof=1) / trials.shape[1] ** 0.5
            axes.errorbar(SIZES, mean, error, fmt=style, color=colour, label=label, markersize=4)
            print(f"δ = {radius:g}, {learner}: regret", *(f"{best - one:.4f}" for one in mean))
        published = [best - regrets[at] for regrets in PUBLISHED.values()]
        axes.plot(list(PUBLISHED), published, "kx", label="CDR²OPL as published")
        axes.set(xscale="log", xlabel="rows", title=f"δ = {radius:g}")
        axes.set_xticks(SIZES, [f"{rows:,}" for rows in SIZES])
        axes.minorticks_off()
    figure.axes[0].set_ylabel("true robust value of the learned policy")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
    return figure


FIGURES = {"maps": (maps, "policy-maps.png"), "values": (values, "learned-value.png")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=FIGURES)
    parser.add_argument("--out", type=Path, default=Path("docs/figures"), help="a folder")
    add_arguments(parser)
    arguments = parser.parse_args()
    draw, name = FIGURES[arguments.figure]
    picture = io.BytesIO()
    draw(arguments).savefig(picture, format="png", dpi=90)
    arguments.out.mkdir(parents=True, exist_ok=True)
    Image.open(picture).convert("RGB").quantize(128).save(arguments.out / name, optimize=True)
    print(f"Wrote {arguments.out / name}")


if __name__ == "__main__":
    main()

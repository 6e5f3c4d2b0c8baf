"""How the time and memory of `dropel learn` grow with the log: python -m benchmarks.learning_scale

Each run is the whole command, with default settings and estimated propensities.
"""

import tempfile

import dropel
from benchmarks import pages
from benchmarks.learning import ends, true_value
from benchmarks.speed import Bench
from dropel.jobs.simulation.scenarios import PAPER


def main():
    rows, first = [], None
    with tempfile.TemporaryDirectory() as folder:
        for size in (100_000, 1_000_000):
            measured = Bench(folder).run(size, command="learn").measured
            value = true_value(PAPER, dropel.load_policy(f"{folder}/out"), 0.1)
            first = first or measured.seconds
            rows.append(
                {
                    "Rows": f"{size:,}",
                    "Seconds": f"{measured.seconds:.1f}",
                    "Ratio": f"{measured.seconds / first:.1f}",
                    "All processes, GB": f"{measured.total:.2f}",
                    "Regret": f"{ends('paper', 0.1)[1] - value:.5f}",
                }
            )
    pages.show("scale", rows, "learning.md")


if __name__ == "__main__":
    main()

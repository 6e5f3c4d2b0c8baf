"""Draws docs/images/curves.png from the demo's simulated log."""

import tempfile
from pathlib import Path

import dropel

ROOT = Path(__file__).parents[1]
RADII = [0, 0.001, 0.005, 0.01, 0.02, 0.05, 0.1]

with tempfile.TemporaryDirectory() as scratch:
    log = Path(scratch, "log.csv")
    dropel.run(ROOT / "configs/simulate.yaml", out=log)
    result = dropel.run(ROOT / "configs/evaluate.yaml", log=log, delta=RADII, out=None)
figure = result.plot("gains")
figure.set_size_inches(6.4, 3.2)
figure.savefig(ROOT / "docs/images/curves.png", dpi=130)

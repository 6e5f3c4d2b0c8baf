"""Draws docs/images/curves.png from the demo's simulated log."""

import tempfile
from pathlib import Path

import dropel

ROOT = Path(__file__).parents[1]
COLUMNS = {"action": "action", "reward": "reward", "features": "x1,x2,customer"}

with tempfile.TemporaryDirectory() as scratch:
    log, shifts = Path(scratch, "log.csv"), Path(scratch, "shifts")
    dropel.simulate("uneven-gain", rows=20000, environments=6, out=log)
    dropel.calibrate(log, **COLUMNS, propensity="propensity", by="site", out=shifts)
    result = dropel.run(ROOT / "configs/demo.yaml", log=log, delta_from=shifts, out=None)
figure = result.plot("gains")
figure.set_size_inches(6.4, 3.2)
figure.savefig(ROOT / "docs/images/curves.png", dpi=130)

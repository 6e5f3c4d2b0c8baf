"""Opens logs as the jobs do, and gives back all their rows."""

import numpy as np
import pandas as pd

from dropel.backends import open_backend
from dropel.inputs import open_log
from dropel.settings.log import LogSettings, as_policies
from dropel_tasks.data.rows import Rows

COLUMNS = {"action": "arm", "reward": "gain", "features": "age,town"}


def make_frame(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": rng.integers(18, 90, rows) + rng.integers(0, 4, rows) / 4,
            "town": rng.choice(["Köln", "São Paulo", "Oslo, NO"], rows),
            "arm": np.resize(["a", "b", "c"], rows),
            "gain": np.round(rng.normal(1000, 900, rows), 2),
            "p": rng.integers(10, 60, rows) / 100,
        }
    )


def read(log, policies=None, per_action=None, keep=(), **settings):
    with open_backend("serial") as backend:
        parsed = LogSettings.parse({"log": log, **settings})
        opened = open_log(
            parsed, backend, {} if policies is None else as_policies(policies), per_action, keep
        )
    return opened, Rows.concat([shard.read() for shard in opened.shards])


def read_table(log, policies=None, **settings):
    return read(log, policies, **(COLUMNS | settings))


def decoded(log, rows):
    """The rows in the log's own words again, to compare with the frame that they came from."""
    encoding, columns = log.schema.encoding, {}
    for name, levels, values in zip(encoding.names, encoding.levels, rows.features.T, strict=True):
        named = levels and [None if np.isnan(code) else levels[int(code)] for code in values]
        columns[name] = named or values
    actions = [log.schema.actions[code] for code in rows.action]
    return pd.DataFrame({**columns, "arm": actions, "gain": rows.reward})


def assert_holds(log, frame, **settings):
    opened, rows = read_table(log, **settings)
    found = decoded(opened, rows)
    expected = frame[list(found)].reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-14)
    assert rows.index.tolist() == list(range(len(frame)))
    return opened


def codes(log):
    return {notice.code for notice in log.notices}

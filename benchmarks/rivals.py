"""What the speed benchmark compares with: python -m benchmarks.rivals plain|doubleml LOG OUT"""

import json
import sys
from pathlib import Path

import pyarrow.parquet as pq

from benchmarks import plain


def doubleml(features, action, reward, target):
    """Each action's mean reward, with the baseline's models and folds."""
    from doubleml import DoubleMLAPOS, DoubleMLData
    from lightgbm import LGBMClassifier, LGBMRegressor

    models = LGBMRegressor(**plain.BOOSTING), LGBMClassifier(**plain.BOOSTING)
    data = DoubleMLData.from_arrays(features, reward, action)
    fitted = DoubleMLAPOS(data, *models, treatment_levels=list(range(target.shape[1]))).fit()
    return fitted.coef.tolist()


def main(rival, log, out):
    table = pq.read_table(log)
    features = table.column_names[: table.column_names.index("action")]
    arrays = plain.arrays(table, features)
    found = plain.evaluate(*arrays, 0.1) if rival == "plain" else doubleml(*arrays)
    Path(out).write_text(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])

import inspect
import json
import pickle

import pyarrow as pa
import pytest

import dropel
from dropel.settings.catalog import JOBS

OPTIONS = {"action": "arm", "reward": "gain", "features": ["age"], "propensity": 0.5, "folds": 2}


def test_a_path_a_frame_and_a_table_give_one_answer(folder, frame):
    logs = [folder / "log.csv", frame, pa.table(frame)]
    found = [dropel.evaluate(log, **OPTIONS, policy="always:b", delta=0.1) for log in logs]
    values = [result.to_frame()["value"].item() for result in found]
    assert values == pytest.approx([values[0]] * 3, abs=1e-12)


def test_a_result_as_a_dict_a_frame_and_text(frame):
    policies = {"good": "always:b", "absent": "always:c"}
    result = dropel.evaluate(frame, **OPTIONS, policies=policies, baseline="good", delta=[0, 0.1])
    json.dumps(result.to_dict(), allow_nan=False)
    result.to_dict()["estimates"].clear()
    table = result.to_frame().set_index(["policy", "delta"])
    assert table.loc[("good", 0), "value"] == pytest.approx(1, abs=0.15)
    assert "unlogged_action" in table.loc[("absent", 0), "warnings"]
    assert "unlogged_action" not in table.loc[("good", 0), "warnings"]
    assert len(result.to_frame("comparisons")) == 2
    assert "cannot say how 'absent' would do" in str(result) and "Warning: " in str(result)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    with pytest.raises(dropel.InputError, match=r"no table 'shifts'.*comparisons"):
        result.to_frame("shifts")


@pytest.mark.parametrize("job", JOBS)
def test_every_option_is_in_its_functions_signature(job):
    assert set(inspect.signature(getattr(dropel, job)).parameters) == set(
        JOBS[job].model.model_fields
    )


def test_a_misspelt_argument_is_a_value_error_with_a_suggestion(frame):
    with pytest.raises(ValueError, match="Did you mean 'baseline'"):
        dropel.evaluate(frame, **OPTIONS, policy="logged", basline="logged")


def test_every_public_name_exists():
    assert all(getattr(dropel, name).__doc__ for name in dropel.__all__)


def test_arguments_of_the_wrong_kind_are_input_errors(frame):
    mistakes = {
        "path of a YAML job file": lambda: dropel.run({"log": frame}),
        "path of a policy.json": lambda: dropel.load_policy(None),
        "weight: give a name": lambda: dropel.evaluate(frame, **OPTIONS, weight=frame.age),
        "command line only": lambda: dropel.evaluate(frame, **OPTIONS, json=True),
        "in another order": lambda: dropel.robust_value(frame.gain, frame.age.abs().sort_values()),
    }
    for words, mistake in mistakes.items():
        with pytest.raises(dropel.InputError, match=words):
            mistake()


def test_a_set_of_features_has_one_order():
    names = [f"x{number:02}" for number in range(30)]
    assert JOBS["check"].parse({"log": "log.csv", "features": set(names)}).features == names

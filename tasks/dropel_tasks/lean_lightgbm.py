"""LightGBM's training interface, without the seconds that it spends importing sklearn and pandas.

It is a second copy of the installed package under a private name. `import lightgbm` is left as it
was, so users' LightGBM and scikit-learn estimators work beside it in the same process.
"""

import builtins
import functools
import importlib
import importlib.util
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType, SimpleNamespace
from typing import Any

_NAME = "_dropel_lightgbm"
_OPTIONAL = {"cffi", "dask", "graphviz", "joblib", "matplotlib", "pandas", "pyarrow", "sklearn"}
_USUAL_VERBOSITY = 1
_loading = threading.Lock()


@functools.cache
def load() -> Any:
    """The module, with `Dataset`, `Booster`, `train` and the callbacks. It takes numpy arrays."""
    with _loading:
        if _NAME in sys.modules:
            return sys.modules[_NAME]
        if "lightgbm" not in sys.modules:
            try:
                return _private_copy()
            except Exception:  # another layout, or a real fault that the plain import will report
                for name in [name for name in sys.modules if name.startswith(_NAME)]:
                    del sys.modules[name]
        return importlib.import_module("lightgbm")


@contextmanager
def keeping_verbosity() -> Iterator[None]:
    """LightGBM keeps the last `verbosity` that a call named, so ours would mute the user's fits."""
    level = _USUAL_VERBOSITY
    if "lightgbm" in sys.modules:  # the level cannot be read, but what it lets through can
        said = _messages(sys.modules["lightgbm"], {})
        level = sum(f"[{kind}]" in said for kind in ("Warning", "Info", "Debug")) - 1
    try:
        yield
    finally:
        if module := sys.modules.get("lightgbm") or sys.modules.get(_NAME):
            _messages(module, {"verbosity": level})


def _messages(module: Any, parameters: dict[str, int]) -> str:
    """What LightGBM logs during a tiny fit that has cause for a message of each level."""
    import numpy as np

    said: list[str] = []
    with suppress(AttributeError):  # a release whose logger lies elsewhere
        logger, library = module.basic._LOGGER, module.basic._LIB
        library.LGBM_RegisterLogCallback(library.callback)  # it has one for each thread
        module.register_logger(SimpleNamespace(info=said.append, warning=said.append))
        try:
            rows = np.arange(50.0)
            given = {"num_threads": 1, "min_data_in_bin": 1, "min_data_in_leaf": 20, **parameters}
            module.train(given, module.Dataset(rows[:, None], rows), 1)
        finally:
            module.basic._LOGGER = logger
    return "".join(said)


def _private_copy() -> ModuleType:
    installed: Any = importlib.util.find_spec("lightgbm")
    package = _unexecuted(importlib.util.spec_from_file_location(_NAME, installed.origin))
    # LightGBM tries each optional library in `compat`, and does without those that fail.
    compat = _unexecuted(importlib.util.find_spec(f"{_NAME}.compat"))
    compat.__builtins__ = {**vars(builtins), "__import__": _import_unless_optional}
    compat.__spec__.loader.exec_module(compat)
    package.__spec__.loader.exec_module(package)
    return package


def _unexecuted(spec: Any) -> Any:
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    return sys.modules[spec.name]


def _import_unless_optional(name: str, *arguments: Any, **options: Any) -> ModuleType:
    if name.partition(".")[0] in _OPTIONAL:
        raise ImportError(name)
    return builtins.__import__(name, *arguments, **options)

"""Makes a program's calls in each public way: in Python, with flags, and from a job file."""

import contextlib
import inspect
import io
import json
import re
import sys
from importlib.metadata import entry_points
from pathlib import Path
from unittest import mock

import yaml

import dropel

POSITIONAL = {"apply": ["policy", "contexts"], "simulate": ["scenario"], "history": ["runs"]}


def options_of(program, name):
    """Each call has its own folder, so that a second one like it finds its result there."""
    options = {"out": name.replace(" ", "-"), **program.CALLS[name]}
    as_the_command_has_them = {key: [options[key]] for key in {"log", "contexts"} & set(options)}
    return name.split()[0], options | as_the_command_has_them


def in_python(job, options):
    named = dict(options)
    given = [named.pop(name) for name in POSITIONAL.get(job, ["log"])]
    return getattr(dropel, job)(*given, **named)


def as_words(job, options):
    named = dict(options)
    words = [job, *("".join(named.pop(name)) for name in POSITIONAL.get(job, ["log"]))]
    for name, value in named.items():
        flag = name.replace("_", "-")
        if name == "policies":
            words += [word for key in value for word in ("--policy", f"{key}={value[key]}")]
        elif name == "gates":
            words += [word for gate in value for word in ("--gate", gate)]
        elif isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            words += [f"--{flag}", ",".join(map(str, value)) if type(value) is list else str(value)]
    return words


def as_job_file(job, options):
    Path("job.yaml").write_text(yaml.safe_dump({"command": job, **options}, sort_keys=False))
    return "job.yaml"


def command(*words):
    """The exit code and the output of the `dropel` command."""
    (script,) = entry_points(group="console_scripts", name="dropel")
    with (
        mock.patch.object(sys, "argv", ["dropel", *words]),
        mock.patch("signal.signal"),
        contextlib.redirect_stdout(io.StringIO()) as output,
    ):
        try:
            script.load()()
        except SystemExit as ending:
            return ending.code, output.getvalue()


def printed(*words):
    code, output = command(*words, "--json", "--quiet")
    assert code == 0
    return json.loads(output)


def defaults(job):
    parameters = inspect.signature(getattr(dropel, job)).parameters.values()
    return {one.name: str(one.default) for one in parameters}


def choices(job):
    """The values that the flags with a fixed set of them take."""
    text = " ".join(command(job, "-h")[1].split()).replace("- ", "-")
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"\[one of: ([^];]+)", text))))


def keys(value, above=""):
    """The path of every value in a document, less those of the settings and the warnings."""
    if isinstance(value, list):
        return {above}.union(*(keys(item, above) for item in value))
    if not isinstance(value, dict) or above in (".settings", ".warnings"):
        return {above}
    return {above}.union(*(keys(item, f"{above}.{name}") for name, item in value.items()))

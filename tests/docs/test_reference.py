import json
import re

import jsonschema
from docs.manual import ROOT, UPDATING, read

import dropel
from dropel.cli.options import SettingOption, parameters
from dropel.schema import json_schema
from dropel.settings.catalog import JOBS

PAGE = ROOT / "docs/reference.md"
OPTIONS = re.compile(r"(?<=<!-- options -->\n).*(?=<!-- end of options -->)", re.S)


def row(option):
    flags = ", ".join(f"`{flag}`" for flag in option.secondary_opts)
    usage = f"`{option.opts[0]}{' ' + option.metavar if option.metavar else ''}`"
    meaning = re.sub(r"([|*<])", r"\\\1", option.help)
    return f"| {', '.join(filter(None, [usage, flags]))} | {meaning} |"


def option_tables():
    """Each job's own options, then the shared ones under the set of jobs that take them."""
    takers = {}
    for job in JOBS.values():
        for option in parameters(job):
            if isinstance(option, SettingOption):
                group = "" if option.group == "Options" else option.group
                takers.setdefault((group, row(option), "" if group else job.name), []).append(
                    job.name
                )
    tables = {}
    for (group, line, _), jobs in sorted(takers.items(), key=lambda item: bool(item[0][0])):
        everyone = max((j for key, j in takers.items() if key[0] == group), key=len)
        title = f"{group} ({', '.join(everyone)})" if group else jobs[0]
        if group and jobs != everyone:
            line = line.replace("` | ", f"` | For {' and '.join(jobs)}: ", 1)
        tables.setdefault(title, []).append(line)
    return (
        "".join(
            f"\n### {title}\n\n| Option | Meaning |\n|---|---|\n" + "\n".join(lines) + "\n"
            for title, lines in tables.items()
        )
        + "\n"
    )


def test_the_option_tables_are_those_of_the_commands():
    if UPDATING:
        PAGE.write_text(OPTIONS.sub(lambda _: option_tables(), read(PAGE)), encoding="utf-8")
    assert OPTIONS.search(read(PAGE))[0] == option_tables(), "set DROPEL_UPDATE_DOCS=1"


def test_the_published_schema_is_that_of_the_models():
    path, schema = ROOT / "docs/result.schema.json", json_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    text = json.dumps(schema, indent=1, ensure_ascii=False) + "\n"
    if UPDATING:
        path.write_text(text, encoding="utf-8")
    assert read(path) == text, "set DROPEL_UPDATE_DOCS=1"


def test_every_setting_says_what_it_does():
    fields = [(job, *item) for job in JOBS for item in JOBS[job].model.model_fields.items()]
    assert not [(job, name) for job, name, field in fields if not field.description]


def test_every_public_name_is_described():
    assert not [name for name in dropel.__all__ if not re.search(rf"`{name}[`(]", read(PAGE))]


def test_the_version_is_the_same_everywhere():
    assert f'\nversion = "{dropel.__version__}"\n' in read(ROOT / "pyproject.toml")
    assert f"\nversion: {dropel.__version__}\n" in read(ROOT / "CITATION.cff")

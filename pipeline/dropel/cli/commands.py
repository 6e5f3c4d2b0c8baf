"""The subcommands. Each loads its settings only when it is the one asked for."""

import json
from collections.abc import Mapping
from typing import Any

import click

from dropel.settings.catalog import JOBS, Job
from dropel.support.release import __version__
from dropel_tasks.data.names import did_you_mean

_RUN_SUMMARY = "Run any of these from a YAML file."
_OVERRIDABLE = {
    "out": "PATH",
    "runs": "PATH",
    "as_of": "TIME",
    "backend": "NAME",
    "address": "HOST:PORT",
    "workers": "N",
    "seed": "N",
    "folds": "N",
}
_EXIT_CODES = (
    "Exit codes: 0 done; 1 the run failed; 2 bad usage or input; 3 a gate failed; "
    "4 too little evidence to decide a gate."
)


def _output_flags() -> list[click.Parameter]:
    return [
        click.Option(["--json", "as_json"], is_flag=True, help="Print the result as JSON."),
        click.Option(["--quiet", "-q"], is_flag=True, help="Show no progress or notes."),
    ]


class JobCommand(click.Command):
    def __init__(self, job: Job) -> None:
        from dropel.cli.options import parameters

        self.job = job
        super().__init__(job.name, params=[*parameters(job), *_output_flags()], help=job.summary)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        from dropel.cli.options import with_repeated_flags

        return super().parse_args(ctx, with_repeated_flags(args, self.params))

    def invoke(self, ctx: click.Context) -> int:
        from dropel.cli.options import given_settings

        options = given_settings(ctx, ctx.params)
        return _execute(self.job, options, ctx.params["as_json"], ctx.params["quiet"])

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                groups.setdefault(getattr(parameter, "group", "Output"), []).append(record)
        for title, records in groups.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)
        with formatter.section("Example"):
            example = f"dropel {self.name} {self.job.example}"
            formatter.write("  " + example.replace("\n", " \\\n    ") + "\n")


def _run_config(
    config: str, overrides: tuple[str, ...], as_json: bool, quiet: bool, **shared: Any
) -> int:
    from dropel.settings.job_file import read_config

    changes = {name: value for name, value in shared.items() if value is not None}
    for override in overrides:
        name, equals, value = override.partition("=")
        if not equals:
            raise click.UsageError(f"--set takes KEY=VALUE, and got {override!r}.")
        changes[name.replace("-", "_")] = value
    read = read_config(config, changes)
    return _execute(read.job, read.options | read.job.by_field(changes), as_json, quiet)


def _run_command() -> click.Command:
    shared = [
        click.Option([f"--{key.replace('_', '-')}"], metavar=word, help=f"Replaces the key {key}.")
        for key, word in _OVERRIDABLE.items()
    ]
    fresh = click.Option(["--fresh"], is_flag=True, default=None, help="Ignore a stored run.")
    others = click.Option(
        ["--set", "overrides"], multiple=True, metavar="KEY=VALUE", help="Replaces any other key."
    )
    return click.Command(
        "run",
        params=[click.Argument(["config"]), *shared, fresh, others, *_output_flags()],
        callback=_run_config,
        help="Run the job in a YAML file. Its keys are the Python arguments, and `command` names "
        "the job. Its paths are relative to the file.",
    )


def _execute(job: Job, options: Mapping[str, Any], as_json: bool, quiet: bool) -> int:
    settings = job.parse(options)

    from dropel.runner import run_job
    from dropel.terminal.progress import progress_display
    from dropel.terminal.streams import only_result_on_stdout

    logs_to_stderr = str(getattr(settings, "events", None)) == "-"
    quiet = quiet or logs_to_stderr
    with only_result_on_stdout(), progress_display(enabled=not quiet) as progress:
        outcome = run_job(job.name, settings, progress, progress)

    from dropel.terminal.summary import print_notes, print_summary
    from dropel_tasks.stores.faults import naming

    with naming("Standard output"):
        if as_json:
            click.echo(json.dumps(outcome.document, indent=2, allow_nan=False))
        else:
            print_summary(outcome.result)
    if not logs_to_stderr:  # whose every line is JSON, and which holds the warnings too
        print_notes(outcome, quiet)
    return outcome.exit_code


class _Root(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*JOBS, "run"]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name == "run":
            return _run_command()
        if cmd_name in JOBS:
            return JobCommand(JOBS[cmd_name])
        advice = did_you_mean(cmd_name, self.list_commands(ctx))
        raise click.UsageError(f"There is no command {cmd_name!r}.{advice}", ctx)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        summaries = [(job.name, job.summary) for job in JOBS.values()]
        with formatter.section("Commands"):
            formatter.write_dl([*summaries, ("run", _RUN_SUMMARY)])


@click.group(
    cls=_Root,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=_EXIT_CODES,
)
@click.version_option(__version__, message="dropel %(version)s")
def root() -> None:
    """How well would a policy do if the world shifted? Answer from a log of past decisions.

    With a new log, start with 'dropel check LOG'.
    """

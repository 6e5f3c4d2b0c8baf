"""The `worst_cases` of a result, and the file of row weights."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dropel.inference.answers import Answers
from dropel.inference.crossfit import CrossFit
from dropel.jobs.worst_case.export import write_weights
from dropel.jobs.worst_case.words import plain_words, reward_ranges
from dropel.schema.evaluation import MovedSegment, WorstCase
from dropel_tasks.shifts.reweighting import WorstCases, moved_segments, weigh_shard


def describe_worst_cases(
    fits: CrossFit, answers: Answers, names: Sequence[str], weights_format: str | None = None
) -> tuple[list[WorstCase], dict[str, str | bytes | Path]]:
    """One entry for each positive radius, and each of the policies whose worst case is known."""
    schema, knots, ball = fits.schema, fits.grid.knots, answers.inquiry.ball
    radii = [radius for radius in answers.inquiry.radii if radius]
    names = [name for name in names if answers.has_distribution(name)]
    shares = [[answers.distribution(name, radius) for radius in radii] for name in names]
    solutions = [
        [ball.solve(knots, *given) for given in zip(own, radii, strict=True)] for own in shares
    ]
    valued = [answers.inquiry.policies[name] for name in names]
    cases = WorstCases(ball, valued, solutions, fits.split, len(schema.actions), fits.clip)
    is_weighted = not all(policy.is_logged for policy in valued)
    models = fits.fitted(fits.standard.propensity if is_weighted else None)
    files = {} if weights_format is None else _export(fits, cases, models, names, weights_format)
    if not any(solutions):
        return [], files
    given = (fits.probe, cases, models, schema.encoding)
    moves = fits.backend.get(fits.backend.submit("describe: worst cases", moved_segments, *given))
    words = {radius: plain_words(ball, radius) for radius in radii}
    entries = [
        WorstCase(
            policy=name,
            delta=solution.radius,
            plain_words=words[solution.radius],
            rewards=reward_ranges(knots, masses, ball.tilt(knots, solution), schema.is_cost),
            segments=[MovedSegment(**one) for one in moved],
        )
        for name, *by_radius in zip(names, shares, solutions, moves, strict=True)
        for masses, solution, moved in zip(*by_radius, strict=True)
    ]
    return entries, files


def _export(
    fits: CrossFit, cases: WorstCases, models: Sequence[Any], names: list[str], file_format: str
) -> dict[str, str | bytes | Path]:
    # The fixed start also keeps a policy's name from being read as a spreadsheet formula.
    columns = [
        f"weight:{name}:{radius:.12g}"
        for name, solutions in zip(names, cases.solutions, strict=True)
        for radius in (0, *(solution.radius for solution in solutions))
    ]
    parts = fits.backend.stream(
        fits.backend.submit(f"weigh: {shard.name}", weigh_shard, shard, cases, models)
        for shard in fits.shards
    )
    return {f"worst_case_weights.{file_format}": write_weights(parts, columns, file_format)}

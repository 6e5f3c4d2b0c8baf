"""The `worst_cases` of a result, and the file of row weights."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dropel.worst_case.export import write_weights
from dropel.worst_case.words import plain_words, reward_ranges
from dropel_tasks.arrays import Floats
from dropel_tasks.duals import Solution
from dropel_tasks.shifts.reweighting import WorstCases, moved_segments, weigh_shard

if TYPE_CHECKING:
    from dropel.evaluation.estimation import Estimation
    from dropel.evaluation.folds import Fits


def describe_worst_cases(
    fits: Fits, estimation: Estimation, radii: Sequence[float], weights_format: str | None
) -> tuple[list[dict[str, Any]], dict[str, str | bytes | Path]]:
    """One entry for each policy and positive radius that has a value."""
    ball, schema, knots = fits.settings.ball, fits.log.schema, fits.grid.knots
    solved = {name: _solve(fits, estimation, name, radii) for name in estimation.policies}
    solved = {name: found for name, found in solved.items() if found is not None}
    cases = WorstCases(
        ball,
        [estimation.policies[name] for name in solved],
        [[solution for _, solution in found or []] for found in solved.values()],
        fits.split, len(schema.actions), fits.clip,
    )  # fmt: skip
    models, names = estimation.question.propensities, list(solved)
    files = {} if weights_format is None else _export(fits, cases, models, names, weights_format)
    if not any(cases.solutions):
        return [], files
    segments = fits.backend.submit(
        "describe: worst cases", moved_segments, fits.probe, cases, models,
        schema.encoding,
    )  # fmt: skip
    words = {radius: plain_words(ball, radius) for radius in radii if radius > 0}
    entries = [
        {
            "policy": name,
            "delta": solution.radius,
            "plain_words": words[solution.radius],
            "rewards": reward_ranges(knots, masses, ball.tilt(knots, solution), schema.is_cost),
            "segments": moved,
        }
        for (name, found), moves in zip(solved.items(), fits.backend.get(segments), strict=True)
        for (masses, solution), moved in zip(found or [], moves, strict=True)
    ]
    return entries, files


def _solve(
    fits: Fits, estimation: Estimation, policy: str, radii: Sequence[float]
) -> list[tuple[Floats, Solution]] | None:
    """The policy's reward distribution and its worst case, by radius. None if it has no value."""
    cells = {radius: estimation.cell(policy, radius) for radius in radii}
    masses = {
        radius: cell.masses / cell.masses.sum()
        for radius, cell in cells.items()
        if cell is not None
    }
    found = [
        (shares, fits.settings.ball.solve(fits.grid.knots, shares, radius))
        for radius, shares in masses.items()
        if radius > 0
    ]
    return found if masses else None


def _export(
    fits: Fits, cases: WorstCases, models: list[Any], names: list[str], file_format: str
) -> dict[str, str | bytes | Path]:
    # The fixed start also keeps a policy's name from being read as a spreadsheet formula.
    columns = [
        f"weight:{name}:{radius:.12g}"
        for name, solutions in zip(names, cases.solutions, strict=True)
        for radius in (0, *(solution.radius for solution in solutions))
    ]
    parts = fits.backend.stream(
        fits.backend.submit(f"weigh: {shard.name}", weigh_shard, shard, cases, models)
        for shard in fits.log.shards
    )
    return {f"worst_case_weights.{file_format}": write_weights(parts, columns, file_format)}

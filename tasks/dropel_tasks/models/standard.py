"""The nuisances that every estimand may share, so that each is fitted once in a run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from dropel_tasks.data.grid import RewardGrid
from dropel_tasks.models.continuum import fit_continuum
from dropel_tasks.models.nuisance import Nuisance
from dropel_tasks.models.outcome import fit_outcome
from dropel_tasks.models.propensity import fit_propensity
from dropel_tasks.models.rules import Rule
from dropel_tasks.models.structure import Wanted, fit_structure


@dataclass(frozen=True)
class Choices:
    """What the user has said of the models. None asks for the default."""

    propensity: Any = None
    outcome: Any = None
    continuum: str = "forest"
    clip: float | None = None
    # What the log has. Both are modelled by pairs of context and item, which need no basis.
    has_items: bool = False
    has_availability: bool = False

    @property
    def is_choice(self) -> bool:
        """Whether the logging policy is modelled as a choice among what was on offer."""
        return self.has_items or self.has_availability


@dataclass(frozen=True)
class Standard:
    grid: RewardGrid
    choices: Choices
    wanted: Wanted
    structure: Nuisance | None  # the default models' basis; None if there are no such models
    propensity: Nuisance | None  # e(a | s); None if the log records it
    outcome: Nuisance  # the reward's location given (s, a)
    continuum: Nuisance  # E[g(R) | s, a] for every g
    _others: dict[str, Nuisance] = field(default_factory=dict, init=False)

    @staticmethod
    def of(
        grid: RewardGrid, choices: Choices, is_logged: bool, leads: tuple[Rule, ...] | None = None
    ) -> "Standard":
        """`is_logged` says whether the log records its propensities."""
        wanted = Wanted(
            not is_logged and choices.propensity is None, choices.outcome is None, leads
        )
        structure = propensity = None
        based = replace(
            wanted,
            propensity=wanted.propensity and not choices.is_choice,
            outcome=wanted.outcome and not choices.has_items,
        )
        if based.propensity or based.outcome:
            structure = Nuisance.trained("basis", fit_structure, grid, based)
        if not is_logged:
            basis = structure if based.propensity else None
            propensity = Nuisance.trained("propensity", fit_propensity, basis, choices.propensity)
        basis = structure if based.outcome else None
        outcome = Nuisance.trained("outcome", fit_outcome, grid, basis, choices.outcome)
        continuum = Nuisance.trained("continuum", fit_continuum, grid, outcome, choices.continuum)
        return Standard(grid, choices, wanted, structure, propensity, outcome, continuum)

    @cached_property
    def logging(self) -> Nuisance:
        """e(a | s) for every action, which a log's own propensities do not give."""
        basis = None if self.choices.is_choice else self.structure
        if basis is None and not self.choices.is_choice:
            basis = Nuisance.trained("basis", fit_structure, self.grid, Wanted(True, False))
        return self.propensity or Nuisance.trained("propensity", fit_propensity, basis, None)

    def once(self, stage: str, fit: Callable[..., Any], *inputs: Any) -> Nuisance:
        """A further trained nuisance, shared by all that ask for this stage."""
        return self._others.setdefault(stage, Nuisance.trained(stage, fit, *inputs))

    def fitted_further(self, leads: Sequence[Rule]) -> "Standard":
        """With default models that train on the pool, and have these rules as terms."""
        new = Standard.of(self.grid, self.choices, self.propensity is None, tuple(leads))
        if not self.wanted.propensity:
            new = replace(new, propensity=self.propensity)
        if not self.wanted.outcome:
            new = replace(new, outcome=self.outcome, continuum=self.continuum)
        return new

"""The true gains of a scenario's target over its baseline, by quadrature."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from dropel.jobs.simulation import contexts
from dropel.jobs.simulation.scenario import Scenario
from dropel.schema.simulation import TrueGain, TrueSegment
from dropel_tasks.sets import KL, Divergence, tabulate

_LOG_ALPHAS = (-12.0, 16.0)


class TrueGains:
    """Arrays are (nodes, actions), after an axis of the reward's components if they have one."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.columns, self.weights = contexts.quadrature(scenario.context)
        is_baseline = [action == scenario.baseline for action in scenario.actions]
        self.contrast = scenario.target(self.columns) - np.array(is_baseline)
        parts, shape = scenario.rewards(self.columns), self.contrast.shape
        self.chance = np.array([np.broadcast_to(part.chance, shape) for part in parts])
        self.mean = np.array([np.broadcast_to(part.mean, shape) for part in parts])
        self.sd = np.array([np.broadcast_to(part.sd, shape) for part in parts])
        self.by_node = np.sum(self.contrast * self.chance * self.mean, axis=(0, 2))

    def of_contexts(self, delta: float, ball: Divergence) -> float:
        """The worst case of each context's mean gain."""
        return ball.solve(*tabulate(self.by_node, self.weights), delta).value

    def joint(self, delta: float) -> float:
        """Under one KL budget for the contexts and every action's rewards."""
        if delta == 0:
            return self.of_contexts(0.0, KL())

        def loss(log_alpha: float) -> float:
            alpha = np.exp(log_alpha)
            rate = self.contrast / alpha
            # The log of E[exp(-rate R)], for a normal component and then for their mixture.
            exponents = (rate * self.sd) ** 2 / 2 - rate * self.mean
            by_node = logsumexp(exponents, axis=0, b=self.chance).sum(axis=1)
            return float(alpha * (logsumexp(by_node, b=self.weights) + delta))

        found = minimize_scalar(loss, bounds=_LOG_ALPHAS, method="bounded", options={"xatol": 1e-7})
        return -float(found.fun)

    def entries(self, radii: Sequence[float], ball: Divergence) -> list[TrueGain]:
        joint = [("joint", d, self.joint(d)) for d in radii if d == 0 or isinstance(ball, KL)]
        alone = [("contexts", d, self.of_contexts(d, ball)) for d in radii]
        about = {"policy": "target", "baseline": str(self.scenario.baseline)}
        return [
            TrueGain.model_validate(
                about | {"shift": shift, "divergence": ball.name, "delta": delta, "gain": gain}
            )
            for shift, delta, gain in joint + alone
        ]

    def segments(self) -> list[TrueSegment]:
        return [
            TrueSegment(
                column=feature.name,
                level=level,
                share=feature.shares[place],
                gain=np.average(
                    self.by_node, weights=self.weights * (self.columns[feature.name] == place)
                ),
            )
            for feature in self.scenario.context
            if isinstance(feature, contexts.Text)
            for place, level in enumerate(feature.levels)
        ]

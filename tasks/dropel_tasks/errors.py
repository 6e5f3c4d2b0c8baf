"""The errors and warnings that users see."""

from dataclasses import dataclass

# The warnings which say that a value may be biased, or its interval too narrow.
SOUNDNESS_CODES = frozenset(
    {
        "batch_dependent",
        "clipped",
        "constant_reward",
        "direct_method",
        "dropped_rows",
        "estimated_propensities",
        "fallback",
        "feature_leaks_reward",
        "feature_reveals_action",
        "files_passed_over",
        "heavy_tail",
        "ignored_in_target",
        "influential_rows",
        "input_changed",
        "low_overlap",
        "lower_bound",
        "mean_weight",
        "narrow_shift",
        "no_overlap",
        "nonlinear_confounding",
        "odd_files",
        "propensity_convention",
        "rare_action",
        "small_sample",
        "target_outside_log",
        "thin_comparison",
        "thin_tail",
        "unadjusted_levels",
        "unclustered_target",
        "unlogged_action",
        "unweighted_model",
        "unweighted_target",
        "weak_model",
        "window_gaps",
    }
)


class InputError(ValueError):
    """The log, a policy or a setting is wrong. The message says where, what and how to fix it."""


class EmptyWindowError(InputError):
    """The time window holds no rows, as when a day's log has not arrived yet."""


class RunError(RuntimeError):
    """The run failed for a reason other than its input, such as a lost cluster."""


@dataclass(frozen=True)
class Notice:
    """A warning for the result. `code` is stable; `message` gives the finding and what to try."""

    code: str
    message: str
    policy: str | None = None
    from_delta: float | None = None  # if it spares the figures at smaller radii

    def to_dict(self) -> dict[str, str | float]:
        given = {"policy": self.policy, "from_delta": self.from_delta}
        about = {key: value for key, value in given.items() if value is not None}
        return {"code": self.code, "message": self.message, **about}

"""The default models' tuned constants. After a change, run benchmarks/study.py."""

from typing import Any

import numpy as np

# Samples: `sample`, `structure` and `initial`. A cell is one number of a (rows, columns) matrix.
PROBE_ROWS = 50  # times √N: structure too faint for so many rows biases less than N rows' noise
POOL_ROWS, POOL_GROWTH = 200_000, 0.6  # whole up to here, then as this power, to bound the time
PROBE_CELLS, POOL_CELLS = 15_000_000, 60_000_000  # 120 and 480 MB of features
FIT_CELLS = 20_000_000  # rows × actions, of which a fit holds several matrices
SEARCH_ROWS, SMALL_SEARCH_ROWS = 60_000, 20_000  # for a fold, and for one target: searches are slow
PILOT_ROWS, LOGIT_ROWS = 30_000, 120_000  # linear fits have few parameters, and settle early
ANCHOR_ROWS, ANCHOR_CELLS = 16_000, 4_000_000  # the first dual point is rounded anyway
HEAVY_KURTOSIS = 7.0  # 3 for normal noise, 6 for Laplace's and 9 for the exponential

# The terms of a basis: `terms`, `search`, `selection` and `rules`.
DESIGN_ROWS = 20_000  # enough to centre, scale and rank the terms
TAIL_ROWS, LONGEST_TAIL = 3, 20.0  # a term is followed as far out as so many rows show it
MOST_LEVELS, LEAST_LEVEL_ROWS = 40, 8  # rarer levels get shrunken means, not terms of their own
LEVEL_SCALE = 0.4  # one scale for all indicators, so that rare levels are shrunk more
MOST_PLAIN, MOST_SELECTED = 160, 64  # a fit's cost grows as the cube of the terms
MOST_BENT, MOST_PAIRED = 10, 12  # terms that get bends and products, whose number grows quickly
BEND_QUANTILES = (0.05, 0.27, 0.5, 0.73, 0.95)  # bells lie where the rows do, tails included
ACTION_SETS = 8  # more actions are searched in as many sets, so that each keeps enough rows
SEARCH_ROUNDS, MOST_REFUSALS = 4, 6  # bound the time spent on what the best candidates leave
BEND_CANDIDATES, PAIR_CANDIDATES, RULE_CANDIDATES = 60, 40, 300  # each is a column in memory
PLAIN_LOG_LEVEL, LOG_LEVEL = -5.0, -12.0  # of the tests: many more rules are tried than plain terms
NEW_SHARE = 2e-3  # of a candidate's variance; with less, the chosen terms hold it already
GAIN_OF_A_CUT = 5.0  # about what the best place for a cut gains from noise alone
RULE_TREES, MOST_CONDITIONS, LEAST_RULE_ROWS = 12, 4, 15  # deeper or smaller rules fit noise
SOFTNESSES = (0.4, 0.9)  # in standard deviations: between a step and a line
RULE_SIZE = 2.5  # a rule's value where it holds, which makes its spread like other terms'

# Shrinkage: `ridge`, `logit`, `levels` and `regression`.
FIRST_PENALTIES = (3.0, 50.0)  # of selected and other terms; only where the updates start
LEAST_PENALTY, MOST_PENALTY = 0.05, 1e8  # keep the normal equations well conditioned
PENALTY_ROUNDS, BACKFITS = 8, 3  # fixed numbers of rounds, which bound the time
UNDERSMOOTHING = (0.05, 0.15)  # of the penalties on shared and own effects, if propensities may err
LEVELS_Z = 3.0  # standard errors by which levels must differ, since many features are tested
LEVEL_SHRINKAGE = 0.2  # of the best for prediction: bias costs a doubly robust estimate more
LEVEL_CELLS, LEVEL_ACTIONS = 2_000_000, 32  # bound the tables of levels × actions

# The network: `network`.
LEAST_NETWORK_ROWS = 300  # fewer cannot support two hidden layers
USUAL_ROWS, STEPS, BATCH, WIDTH = 8000, 500, 384, 32  # the last three grow slowly with the rows
GROWTH = (0.34, 0.27, 0.03)  # the powers by which they do
ROWS_FOR_AN_INPUT = 10_000  # that the search found no use for
RATE = 0.025  # high, since the steps are few; it warms up, and then falls to nearly 0
SPARSITY, DECAY = 6e-3, 0.4  # firmer than prediction needs: noise that both models share is bias
MOST_LEARNED = 12  # principal directions of the outputs, which every later fit must carry

# Trees: `trees` and `local_weights`.
LEAST_VALIDATION_ROWS = 40  # fewer cannot tell when to stop
MOST_TREES, MOST_CORRECTION_TREES = 2000, 100  # over all classes; and in one localized fit
MOST_MEAN_TREES = 400  # only rewards with no noise ask for more, and every pass must walk them all
FIRST_PATIENCE, PATIENCE = 3, 12  # rounds without gain: give up sooner if there never was any
# Bias in standard errors is at most about √rows times the models' excess loss. So a fall in the
# loss by a share of this over √rows is not worth the time of fitting and predicting it.
LEAST_FALL = 0.03
WEAK_Z, CLEAR_Z = 1.5, 2.0  # the validation gain that keeps trees, and that earns more fitting
ACTIONS_AS_COLUMNS = 12  # more would crowd out the features, so they become one categorical
FOREST_TREES = 12  # for each target; large leaves need little averaging
NEIGHBOUR_TERMS, NEIGHBOUR_ROWS = 8, 20_000  # a k-d tree is slow, and no longer local, beyond these

# The propensity: `propensity`.
EXPLORATIONS = (0.0, 0.003, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.15, 0.2)  # ε of usual loggers
SHARPNESSES = (1.0, 1.02, 1.05, 1.09, 1.14, 1.2, 1.3, 1.5)  # undo the flattening that ε causes
LIKELIHOOD_SLACK = 3.0  # about 2.4 standard errors, given up for safer weights
EXPLORATION_ROWS = 20_000  # enough for two parameters
OPTIMISM = 5.0  # log-likelihood for each coefficient: a searched term gains far over ½ by chance

# The reward's distribution: `outcome`, `localized`, `continuum` and `events`.
MEAN_STEPS, RESIDUAL_KNOTS, BANDS = 256, 96, 12  # grids that keep the baseline a small table
OWN_RESIDUAL_ROWS = 60  # an action with fewer borrows the others' residuals
BLEND_ROWS = 5000  # enough for one share
LOCALIZED_GAIN = 6.0  # tilted residuals have heavy tails, so chance gains are larger than usual
LEAST_LOCAL_ROWS, FIRST_LOCAL_ROWS, MOST_LOCAL_ROWS = 200, 10_000, 500_000  # a cheap trial first
LOCAL_Z, MOST_LOCAL_SLOPE = 1.5, 1.5  # local weights must help on validation rows, which scale them
LEAST_EVENTS, MOST_EVENTS = 20, 3000  # with more, the flexible model of the mean has enough
MOST_EVENT_SHARE, LEAST_EXPLAINED = 0.15, 0.6  # rare and far off; normal rewards explain 0.43
PRIOR_EVENTS = 5.0  # each action's events are shrunk towards all events by so many
EVENT_ROUNDS = 6  # of reweighted least squares, which converges quadratically

# The sets that move contexts and rewards apart: `law` and `ratio`.
LAW_CELLS, LAW_BINS = 96, (2, 32)  # a dual is solved in each cell, for every radius and sign
LEAST_ATOM = 0.1  # a reward that so many rows share must stay where it is
SPREADS = (0.3, 3.0)  # a row's spread beside its cell's; a wild one would make wild scores
TRACE = 1e-3  # of the log's own distribution in each cell, so that no reward is impossible
RATIO_ROWS, LEAST_RATIO_CAP = 40_000, 20.0  # of each side; a small log still allows a real shift
RATIO_IMBALANCE = 3  # against more of the target's rows, the classifier memorises the log's

# Actions with features: `bilinear`, `pairs`, `pair_rewards` and `choice`.
PAIR_TERMS, PAIR_ROWS = 600, 120_000  # a Gram matrix costs rows × terms²
LEAST_CROSSED_SHARE, FEW_CROSSED_LEVELS = 0.01, 12  # a feature with more may have rarer levels
FIRST_PAIR_VARIANCE = 0.1  # of each kind of product, in all; only where the updates start
PAIR_PRIORS = (0.0, 1.0, 1.0)  # coefficients' worth, for a kind, a context's term and an item's
KEPT_SMOOTH = (1.0, 0.5, 0.0)  # of the smooth fit, in three tries of boosting
PAIR_SPREADS = (0.2, 5.0, 33)  # the least and the most, beside the usual, and how many classes
CHOICE_CELLS = 3_000_000  # enough for two parameters
CHOICE_EXPLORATIONS = (*EXPLORATIONS, 0.3, 0.4, 0.5, 0.65)  # more items need more exploring
CHOICE_SHARPNESSES = (1.0, 1.05, 1.1, 1.2, 1.35, 1.6, 2.0, 3.0, 5.0, 10.0)  # up to nearly greedy


def folds(rows: int, features: int, is_clustered: bool) -> int:
    """Each fold costs a set of fits, and a further one adds ever less to the rows they train on.

    The largest logs are sampled anyway. With clusters, many rows may still be little evidence.
    """
    if rows * (features + 10) <= 450_000:
        return 5
    return 3 if is_clustered or rows <= POOL_ROWS else 2


def network(rows: int) -> tuple[int, int, int]:
    """Its steps, the rows in each, and its width."""
    size = rows / USUAL_ROWS
    width = 8 * round(np.clip(WIDTH / 8 * size ** GROWTH[2], 3, 8))
    return int(STEPS * size ** GROWTH[0]), int(BATCH * size ** GROWTH[1]), width


def boosting(rows: int, is_classifier: bool) -> dict[str, Any]:
    """Leaves grow in number and size as √rows. A large sample takes longer steps, to save time."""
    return {
        "learning_rate": (0.12 if rows < 30_000 else 0.2) * (0.7 if is_classifier else 1.0),
        "num_leaves": int(np.clip(rows**0.5 / 6, 6, 32)),
        "min_data_in_leaf": int(np.clip(rows**0.5 / 3, 15, 200)),
        "lambda_l2": 5.0,
        # An edge inside a bin, or a tail that shares one, is missed by both models alike.
        "max_bin": 63 if rows < 30_000 else 255,
        "bin_construct_sample_cnt": 5000 if rows < 30_000 else 20_000,
    }


def trees_read_action(rows: int, actions: int) -> bool:
    """Such trees are walked once for each action of each row. Among hundreds of actions, each with
    too few rows to fill a leaf, that is slow and finds little, so they read the context alone.
    """
    return actions <= 255 or rows / actions >= boosting(rows, False)["min_data_in_leaf"]


def are_actions_too_thin(rows: int, actions: int) -> bool:
    """Hundreds of actions with a handful of rows each cannot show how the context sways any one.

    Models of that would be slow and find nothing. The warning `rare_action` says what to give.
    """
    return actions > 255 and rows < 8 * actions


def forest(rows: int) -> dict[str, Any]:
    """A leaf estimates a whole distribution, so it holds √rows. Subsampling varies the trees."""
    leaf = int(max(20, rows**0.5))
    sizes = {"num_leaves": int(np.clip(rows / leaf / 3, 2, 128)), "min_data_in_leaf": leaf}
    return {"bagging_fraction": 0.5, "bagging_freq": 1, "feature_fraction_bynode": 0.6, **sizes}


# Small trees with long steps, so that each one proposes other rules than the last.
RULE_GROWING = {"max_bin": 63, "num_leaves": 6, "min_data_in_leaf": 20, "learning_rate": 0.7}
# Coarse bins from a small sample, since binning would otherwise cost more than a few trees.
BINNING = {"max_bin": 63, "bin_construct_sample_cnt": 5000, "min_data_per_group": 30}

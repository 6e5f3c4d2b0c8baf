"""Random features, and random functions of them, from which worlds are made."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

SHAPES = ("linear", "smooth", "interacting", "oblique", "stepped", "pockets", "levels")


def draw_features(rng, rows, width, shared, block):
    """Correlated numbers of several kinds. The first `shared` are constant in each block."""
    latent = rng.standard_normal((rows, width))
    latent[:, 1:] += rng.uniform(0, 0.6, width - 1) * latent[:, :-1]
    latent /= latent.std(axis=0)
    latent[:, :shared] = np.repeat(latent[::block, :shared], block, axis=0)
    kinds = {
        "normal": lambda z: z,
        "uniform": lambda z: 2 * ndtr(z) - 1,
        "skewed": lambda z: np.exp(0.6 * z),
        "count": lambda z: np.floor(8 * ndtr(z)),
    }
    drawn = rng.choice(list(kinds), width, p=[0.45, 0.3, 0.15, 0.1])
    return pd.DataFrame({f"x{j}": kinds[kind](latent[:, j]) for j, kind in enumerate(drawn)})


def draw_text(rng, rows, levels):
    """Labels whose frequencies fall as a power of their rank."""
    shares = np.arange(1, levels + 1) ** -rng.uniform(0, 0.8)
    codes = rng.choice(levels, rows, p=shares / shares.sum())
    return np.array([f"L{code}" for code in range(levels)], dtype=object)[codes]


def standard(values):
    return (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-12)


def numeric(contexts):
    """(rows, features), standardised: text by its levels' codes, and missing values as 0."""
    columns = [
        column if column.dtype.kind in "fiu" else pd.Series(column.factorize(sort=True)[0])
        for _, column in contexts.items()
    ]
    return standard(np.column_stack([one.fillna(one.mean()) for one in columns]).astype(float))


def draw_effect(rng, shape, numbers, text=None):
    """One standardised function of a few columns of `numbers`, or of the levels of `text`."""
    order = rng.permutation(numbers.shape[1])
    first, second, third = (numbers[:, order[j % len(order)]] for j in range(3))

    def beyond(column, least, most):
        column = column * rng.choice([-1, 1])
        return column >= np.quantile(column, 1 - rng.uniform(least, most))

    def either(*forms):
        return forms[rng.integers(len(forms))]()

    if shape == "levels" and text is not None:
        codes = pd.factorize(text, sort=True)[0]
        return standard(rng.standard_normal(codes.max() + 1)[codes])
    if shape == "pockets":  # a small corner, far from the rest in effect
        return 2.0 * (beyond(first, 0.1, 0.25) & beyond(second, 0.1, 0.25))
    first, second, third = (np.clip(one, -3, 3) for one in (first, second, third))
    if shape == "smooth":
        found = either(
            lambda: np.sin(rng.uniform(1, 2.5) * first + rng.uniform(0, 6)),
            lambda: np.abs(first - rng.uniform(-0.5, 0.5)),
            lambda: np.tanh(first + second - third),
            lambda: np.exp(-(first**2 + second**2) / 2),
        )
    elif shape == "interacting":
        found = either(
            lambda: np.tanh(first * second),
            lambda: np.sin(1.3 * first) * second,
            lambda: np.maximum(first, second),
            lambda: first * beyond(second, 0.3, 0.7),
            lambda: np.cos(first + second * rng.uniform(0.5, 1.5)),
        )
    elif shape == "oblique":
        index = standard(numbers @ rng.standard_normal(numbers.shape[1]))
        found = either(lambda: np.sin(1.5 * index + rng.uniform(0, 6)), lambda: np.abs(index))
    elif shape == "stepped":
        found = either(
            lambda: beyond(first, 0.2, 0.8),
            lambda: beyond(first, 0.3, 0.7) & beyond(second, 0.3, 0.7),
            lambda: beyond(first, 0.3, 0.7) ^ beyond(second, 0.3, 0.7),
            lambda: np.abs(first - rng.uniform(-0.5, 0.5)) < rng.uniform(0.3, 0.8),
            lambda: beyond(first, 0.5, 0.8) & beyond(second, 0.5, 0.8) & beyond(third, 0.5, 0.8),
        )
    else:
        found = numbers @ rng.standard_normal(numbers.shape[1])
    return standard(found.astype(float))

"""The directions of one view that it shares with others, cross-fitted so that no row helps to choose its own."""

from itertools import product

import numpy as np

FOLDS = 5
_POOLS = (12, 24, 48, 96)
_COUNTS = (4, 8, 16, 32, 96)
_ROWS_PER_POOLED = 10

Sides = list[np.ndarray]
"""The positions of some columns of the view, and of some columns of the others."""


def most_pooled(rows: int) -> int:
    """How many of a view's principal axes are worth considering."""
    return min(_POOLS[-1], max(_COUNTS[0], rows // _ROWS_PER_POOLED))


def shared_directions(view: np.ndarray, others: np.ndarray, ranks: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """(folds, k, a): for each fold, canonical directions among the view's axes that the other folds give.

    A view's largest axes may be its own noise, so the directions may use faint ones. Cross-validation decides how many
    leading axes to consider, and how many of those that bear most on the canonical correlations to use. There is one
    direction more than stand out from chance, which leaves the last word to the bridge's own test.

    Args:
        view, others: (n, a) and (n, b), the complete rows' values on the principal axes.
        ranks: (b,), the place of each of the others' axes in its own view, from 0 for the largest.
        folds: (n,), each row's fold.
    """
    values, (rows, width) = np.c_[view, others], view.shape
    scales = values.std(0).clip(1e-300)
    values, ranks = (values - values.mean(0)) / scales, np.r_[np.arange(width), ranks]
    held_out = [values[folds == fold].T @ values[folds == fold] for fold in range(FOLDS)]
    whole, scores = np.sum(held_out, 0), dict[tuple[int, int], float]()

    def ranked(sums: np.ndarray, pool: int) -> Sides:
        pooled = np.flatnonzero(ranks < pool)
        return _by_shared_strength(sums, [pooled[pooled < width], pooled[pooled >= width]], rows)

    for pool, sums in product(dict.fromkeys(min(pool, int(ranks.max()) + 1) for pool in _POOLS), held_out):
        best_first = ranked(whole - sums, pool)
        for count in dict.fromkeys(min(count, pool) for count in _COUNTS):
            gain = _held_out_information(whole - sums, sums, [side[:count] for side in best_first], rows)
            scores[pool, count] = scores.get((pool, count), 0.0) + gain
    pool, count = max(scores, key=scores.__getitem__)

    def directions(sums: np.ndarray, number: int | None) -> np.ndarray:
        sides = [side[:count] for side in ranked(sums, pool)]
        found, _, real = _canonical(sums, sides, rows)
        number = number or min(real + 1, found[0].shape[1])
        result, usable = np.zeros((width, number)), found[0][:, :number]
        result[sides[0], : usable.shape[1]] = usable
        return result

    target, result = directions(whole, None), []
    target *= np.sign(target.sum(0) + 1e-12)
    for sums in held_out:
        # Each fold's directions are turned to match those of all rows, so that a column means the same in every fold.
        left, _, right = np.linalg.svd((found := directions(whole - sums, target.shape[1])).T @ target)
        result.append((found @ left @ right).T * rows**0.5 / scales[:width])
    return np.stack(result)


def _canonical(sums: np.ndarray, sides: Sides, rows: int) -> tuple[list[np.ndarray], np.ndarray, int]:
    """Each side's canonical directions, their correlations, and how many stand out from chance, which is at least 1."""
    whitening = []
    for side in sides:
        spread, vectors = np.linalg.eigh(sums[np.ix_(side, side)])
        whitening.append((vectors / np.sqrt(spread.clip(1e-300)))[:, spread > 1e-9 * spread[-1]])
    left, values, right = np.linalg.svd(whitening[0].T @ sums[np.ix_(*sides)] @ whitening[1], full_matrices=False)
    # The largest correlation of unrelated sides is about the sum of the roots of their columns per training row.
    chance = sum((len(side) / (rows * (1 - 1 / FOLDS))) ** 0.5 for side in sides)
    return [whitening[0] @ left, whitening[1] @ right.T], values, max(1, int((values > chance).sum()))


def _by_shared_strength(sums: np.ndarray, sides: Sides, rows: int) -> Sides:
    directions, correlations, real = _canonical(sums, sides, rows)
    strengths = (np.square(each[:, :real] * correlations[:real]).sum(1) for each in directions)
    return [side[np.argsort(-strength, kind="stable")] for side, strength in zip(sides, strengths, strict=True)]


def _held_out_information(training: np.ndarray, held_out: np.ndarray, sides: Sides, rows: int) -> float:
    """The normal mutual information per held-out row, along the training rows' canonical directions."""
    directions, _, real = _canonical(training, sides, rows)

    def products(first: int, second: int) -> np.ndarray:
        return (directions[first] * (held_out[np.ix_(sides[first], sides[second])] @ directions[second])).sum(0)[:real]

    correlations = (products(0, 1) / np.sqrt((products(0, 0) * products(1, 1)).clip(1e-300))).clip(0, 1 - 1e-9)
    return float(-0.5 * np.log1p(-np.square(correlations)).sum())

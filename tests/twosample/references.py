"""Each statistic in float64, straight from its definition."""

import numpy as np
from scipy import special
from scipy.spatial import distance


def standardized(rows):
    return (rows - rows.mean(axis=0)) / rows.std(axis=0)


def between_bins(partitions, split, name):
    found = []
    for bins in partitions:
        counts = np.array(
            [[np.sum(side == b) for b in np.unique(bins)] for side in (bins[:split], bins[split:])], float
        )
        counts += 0.5 * (name == "kl")
        p, q = counts / counts.sum(axis=1, keepdims=True)
        each = {
            "total_variation": np.abs(p - q).sum() / 2,
            "hellinger": distance.euclidean(p**0.5, q**0.5) / 2**0.5,
            "jensen_shannon": distance.jensenshannon(p, q),
            "kl": special.rel_entr(p, q).sum(),
        }
        found.append(each[name])
    return np.mean(found)


def equidistant(column, bins):
    return np.digitize(column, np.linspace(column.min(), column.max(), bins + 1)[1:-1])


def gaussian_kernel(rows, bandwidth):
    return np.exp(-distance.cdist(rows, rows, "sqeuclidean") / (2 * bandwidth**2))


def mmd(kernel, split, unbiased=False):
    def within(block):
        return (block.sum() - block.trace()) / (len(block) * (len(block) - 1)) if unbiased else block.mean()

    return within(kernel[:split, :split]) + within(kernel[split:, split:]) - 2 * kernel[:split, split:].mean()


def ldd(rows, split, k):
    first, degrees = np.arange(len(rows)) < split, []
    for i, distances in enumerate(distance.cdist(rows, rows)):
        same = first[np.argsort(distances)[: k + 1]] == first[i]
        own = np.sum(first == first[i])
        degrees.append((np.sum(~same) / (len(rows) - own)) / (same.sum() / own) - 1)
    return np.minimum(np.abs(degrees), 1).mean()


def knn_divergence(x, y, k):
    own, other = np.sort(distance.cdist(x, x))[:, k], np.sort(distance.cdist(x, y))[:, k - 1]
    return x.shape[1] * np.log(other / own).mean() + np.log(len(y) / (len(x) - 1))


def kdq_leaves(rows, min_size, halvings):
    leaves = np.zeros(len(rows), int)

    def grow(members, low, high, turn):
        if len(members) <= min_size or turn == halvings * rows.shape[1]:
            leaves[members] = leaves.max() + 1
            return
        axis = np.arange(rows.shape[1]) == turn % rows.shape[1]
        middle = (low + high) / 2
        upper = rows[members][:, axis][:, 0] >= middle[axis]
        grow(members[~upper], low, np.where(axis, middle, high), turn + 1)
        grow(members[upper], np.where(axis, middle, low), high, turn + 1)

    grow(np.arange(len(rows)), rows.min(axis=0), rows.max(axis=0), 0)
    return leaves


def random_tree_leaves(rows, choices, shares, depth):
    leaves = []
    for row in rows:
        node, members = 1, rows
        for _ in range(depth):
            feature = int(choices[node] * rows.shape[1])
            cut = members[:, feature].min() + shares[node] * np.ptp(members[:, feature])
            right = row[feature] > cut
            node, members = 2 * node + right, members[(members[:, feature] > cut) == right]
        leaves.append(node)
    return np.array(leaves)


def moment_tree_leaves(rows, weights, degree, min_leaf, depth, cuts):
    """A greedy regression tree on quantile cuts."""
    count = len(rows)
    targets = np.linspace(0, 1, count)[:, None] ** np.arange(1, degree + 1)
    places = (rows.argsort(axis=0).argsort(axis=0) + 0.5) / count
    candidates = [places[:, f] < (c + 1) / (cuts + 1) for c in range(cuts) for f in range(rows.shape[1])]
    leaves = np.zeros(count, int)

    def error(members):
        return (
            weights[members, None]
            * (targets[members] - np.average(targets[members], 0, weights[members])) ** 2
        ).sum()

    for _ in range(depth):
        right = np.zeros(count, bool)
        for node in np.unique(leaves):
            inside = leaves == node
            allowed = [
                c
                for c in candidates
                if min(weights[inside & c].sum(), weights[inside & ~c].sum()) >= min_leaf
            ]
            if allowed:
                right |= inside & ~min(
                    allowed, key=lambda c, inside=inside: round(error(inside & c) + error(inside & ~c), 10)
                )
        leaves = 2 * leaves + right
    return leaves

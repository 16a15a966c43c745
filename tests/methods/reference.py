"""The methods' formulas, token by token in plain Python. Shares no code with the package."""

import math
from fractions import Fraction
from statistics import fmean

import torch


def k3(d):
    return torch.clamp(d.exp() - d - 1, max=10)


def mm(values):
    return [(value - min(values)) / (max(values) - min(values) + 1e-8) for value in values]


def vppo_weights(dependences):
    """For the responses that have an image, each a list of S."""
    z = mm([fmean(row) for row in dependences])
    weights = []
    for row, own in zip(dependences, z, strict=True):
        kept = sorted(range(len(row)), key=lambda at: -row[at])[: math.ceil(Fraction(2, 5) * len(row))]
        weights.append([(0.9 + 0.1 * own / (fmean(z) + 1e-8)) * (at in kept) for at in range(len(row))])
    return weights


def vgpo_weights(cosines, groups):
    """For the responses that have an image, each a list of c."""
    lowest, focus = min(0, *(min(row) for row in cosines)), []
    for row in cosines:
        x, start = [value - lowest for value in row], len(row) // 2
        threshold = sorted(x[start:], reverse=True)[max(1, (len(row) - start) // 5) - 1]
        boosts = [0.3 * at / max(len(row) - 1, 1) * (at >= start and x[at] >= threshold) for at in range(len(row))]
        focus.append(mm([value * (1 + boost) for value, boost in zip(x, boosts, strict=True)]))
    weights = []
    for at, u in enumerate(focus):
        members = [other for other, group in enumerate(groups) if group == groups[at]]
        v = mm([sum(focus[other]) for other in members])
        factor = min(max(1 + v[members.index(at)] - fmean(v), 0.9), 2)
        weights.append([factor * min(max(1 + value - fmean(u), 0.1), 2) for value in u])
    return weights

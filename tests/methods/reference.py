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


def entropy(log_probs):
    return -(log_probs.exp() * log_probs).sum(-1)


def jensen_shannon(log_p, log_q):
    return entropy(((log_p.exp() + log_q.exp()) / 2).log()) - (entropy(log_p) + entropy(log_q)) / 2


def truncated_entropy(probabilities, top_p=0.95):
    kept = []
    for value in sorted(probabilities, reverse=True):
        if sum(kept) >= top_p:
            break
        kept.append(value)
    total = sum(kept)
    return -sum(value / total * math.log(value / total) for value in kept)


def _least_of_top(fraction, values):
    return sorted(values, reverse=True)[math.ceil(Fraction(str(fraction)) * len(values)) - 1]


def tor_weights(entropies, needs):
    """`needs` has the rows with an image, which come first. No two values may be equal."""
    high, needy = (_least_of_top(0.3, [value for row in rows for value in row]) for rows in (entropies, needs))
    needs = needs + [[-1] * len(row) for row in entropies[len(needs) :]]
    return [
        [1.0 if h >= high else 0.5 * (need >= needy) for h, need in zip(*rows, strict=True)]
        for rows in zip(entropies, needs, strict=True)
    ]


def pgpo_weights(dependences):
    u = [z / 0.4 if z < 0.4 else 1 + 2 * (z - 0.4) / 0.6 for z in mm([math.log(1 + each) for each in dependences])]
    return [len(u) * value / sum(u) if sum(u) else 1.0 for value in u]


def vepo_kept(divergences, changes, entropies):
    scaled = zip(mm(divergences), mm(changes), mm(entropies), strict=True)
    scores = [(1 - (1 - j) ** 0.7 * (1 - d) ** 0.3) * h for j, d, h in scaled]
    kept = sorted(range(len(scores)), key=lambda at: -scores[at])[: math.ceil(Fraction(1, 5) * len(scores))]
    return [float(at in kept) for at in range(len(scores))]

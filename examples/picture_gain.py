"""A method of your own: more credit for the tokens that the image makes more likely.

verl-pepo train task=geometry algorithm.method=examples/picture_gain.py algorithm.options.temperature=2
"""

import torch

from verl_pepo.methods import MaskedLogProbs, Method


class PictureGain(Method):
    temperature: float = 1.0  # an option: algorithm.options.temperature

    def signals(self):
        return [MaskedLogProbs(probability=1.0)]  # each token's log-prob when the whole image is black

    def weights(self, step):
        scores = (gain(step) / self.temperature).masked_fill(~step.mask, -torch.inf)
        return scores.softmax(1) * step.mask.sum(1, keepdim=True)  # a mean of 1 in each response

    def metrics(self, step, weights):
        return {"picture_gain/mean": gain(step)[step.mask].mean()}

    def check(self):
        self.require("temperature", self.temperature > 0, "above 0")


def gain(step):
    return step.old_log_probs - step.masked_log_probs

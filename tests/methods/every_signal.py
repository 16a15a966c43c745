"""A user's file with signals and a view of its own. Its method asks for every kind of signal in every kind of view."""

from PIL import ImageOps

from verl_pepo.methods import (
    Divergence,
    Entropy,
    Hidden,
    LogProbs,
    Masked,
    Method,
    Noised,
    PixelNoise,
    Removed,
    Signal,
    Similarity,
    Swapped,
    TruncatedEntropy,
    View,
)


class Margin(Signal):
    def from_predictions(self, predictions):
        drawn = predictions.log_probs.gather(1, predictions.token_ids[:, None])[:, 0]
        return predictions.log_probs.amax(1) - drawn


class Drift(Signal):
    """It mixes a response's tokens, so it shows whether each response arrives alone."""

    def layers(self, n_layers):
        return range(n_layers - 1, n_layers + 1)

    def from_states(self, response, images):
        return (response.cumsum(0) - images.mean(0)).norm(dim=1) / 10


class Inverted(View):
    def image(self, image, draw):
        return ImageOps.invert(image)


class EverySignal(Method):
    hides: bool = True

    def signals(self):
        changed = [Masked(), Noised(), PixelNoise(), Swapped(), Inverted()]
        signals = [Entropy(), Similarity(), TruncatedEntropy(0.5), Margin(), Drift(), Drift(view=Inverted())]
        signals += [Similarity(view=view) for view in changed]
        for view in [*changed, Removed(), *[Hidden()] * self.hides]:
            signals += [LogProbs(view=view), Entropy(view=view), Divergence(view=view)]
        return [*signals, Divergence("kl", view=Removed()), Divergence("reverse_kl", view=Removed())]

    def weights(self, step):
        return step.mask.float()

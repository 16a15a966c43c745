"""Visual similarity: VS_t = mean over layers l and the image tokens n before t of cos(h[l,t], v[l,n])."""

from collections.abc import Iterable, Sequence
from copy import copy
from typing import Literal, get_args

import torch
import torch.nn.functional as F
from torch import Tensor

from verl_pepo.algorithm.tokens import Shard, TokenSet, in_stages

Measure = Literal["cosine", "l1", "l2", "centroid"]
MEASURES = get_args(Measure)
_MIN_NORM = 1e-12
_PAIRS_PER_CHUNK = 1 << 22
# States are read in blocks, whose float32 copies stay below one bfloat16 layer. On a CPU they also fit the cache.
_BLOCKS_PER_LAYER = 4
_MIN_BLOCK, _MAX_CPU_BLOCK = 64, 512


class SimilarityMeter:
    """Takes one layer at a time and keeps one number per response token, never the states.

    With the cosine, only building the meter waits for the device.
    """

    def __init__(
        self, images: TokenSet, responses: TokenSet, n_rows: int, measure: str = "cosine", shard: Shard | None = None
    ) -> None:
        if measure not in MEASURES:
            raise ValueError(f"measure must be one of {', '.join(MEASURES)}, not {measure!r}")
        self.n_layers = 0
        self._measure = measure
        self._total = shard.total if shard else lambda tensor: tensor
        # From here on a row is a stage. It pools its own image tokens and those of its sequence's earlier stages.
        images, responses, self._stages = in_stages(images, responses)
        self._all_image_bounds = images.bounds(n_rows * self._stages)
        self._images_per_row = self._so_far(self._all_image_bounds.diff().unsqueeze(1)).clamp(min=1)
        self._images, self._image_slots = images.held_by(shard)
        self._n_images, self._shard = len(images.rows), shard
        self._kept: list[Tensor] | None = None
        self._given: Sequence[Tensor] = ()
        self._image_blocks = self._images.blocks(self._start(responses))

    def keep_images(self) -> None:
        """Keeps what `for_responses` needs of each layer: a vector for each row, or for a distance the image states."""
        self._kept = []

    def for_responses(self, responses: TokenSet) -> "SimilarityMeter":
        """A meter for a later forward pass, which holds responses of the same rows but no images."""
        if self._stages > 1:
            raise ValueError("a response with image tokens must be measured in one pass with its prompt")
        later = copy(self)
        later.n_layers, later._kept, later._given = 0, None, self._kept or ()
        later._start(responses)
        return later

    def _start(self, responses: TokenSet) -> int:
        """Returns the size of a block."""
        self._responses, self._response_slots = responses.held_by(self._shard)
        self._response_bounds = self._responses.bounds(len(self._images_per_row))
        self._n_responses = len(responses.rows)
        self._sum = torch.zeros(len(self._responses.rows), dtype=torch.float32, device=responses.rows.device)
        size = max((len(self._images.rows) + len(self._responses.rows)) // _BLOCKS_PER_LAYER, _MIN_BLOCK)
        size = min(size, _MAX_CPU_BLOCK) if self._sum.is_cpu else size
        self._response_blocks = self._responses.blocks(size)
        return size

    def _so_far(self, by_stage: Tensor) -> Tensor:
        """[stages, D], each summed with the earlier ones of its sequence."""
        return by_stage if self._stages == 1 else by_stage.unflatten(0, (-1, self._stages)).cumsum(1).flatten(0, 1)

    @torch.no_grad()
    def add_layer(self, states: Tensor) -> None:
        """`states` is [..., D], flattening to the positions that this rank holds."""
        self.n_layers += 1
        if not self._n_images:
            return
        states, is_cosine = states.flatten(0, -2), self._measure in ("cosine", "centroid")
        with torch.autocast(states.device.type, enabled=False):
            if self._given:
                images = self._given[self.n_layers - 1]
            else:
                images = self._centres(states) if is_cosine else states[self._images.positions]
            if self._kept is not None:
                self._kept.append(images)
            if is_cosine:
                self._add_cosine(states, images)
            else:
                self._sum -= self._distance(states[self._responses.positions], images)

    def result(self) -> Tensor:
        """VS of each response token, in float32; 0 where no image token comes before it."""
        if not self.n_layers:
            raise ValueError("visual similarity needs at least one layer of hidden states")
        similarity = self._sum.new_zeros(self._n_responses)
        similarity[self._response_slots] = self._sum / self.n_layers
        return self._total(similarity)

    def _centres(self, states: Tensor) -> Tensor:
        # mean_n cos(h, v_n) = unit(h) . mean_n unit(v_n), exactly. The mean vector is not renormalised.
        # "centroid" is cos(h, mean_n v_n) instead.
        to_centroid = self._measure == "centroid"
        centres = self._sum.new_zeros(len(self._images_per_row), states.shape[1])
        for block in self._image_blocks:
            v = block.read(states)
            scales = None if to_centroid else _norm(v).reciprocal_()
            centres[block.rows] += F.embedding_bag(
                block.counter, v, block.row_starts, mode="sum", per_sample_weights=scales
            )
            del v
        centres = self._so_far(self._total(centres))
        return centres.div_(_norm(centres).unsqueeze(1) if to_centroid else self._images_per_row)

    def _add_cosine(self, states: Tensor, centres: Tensor) -> None:
        for block in self._response_blocks:
            h = block.read(states)
            dots = (centres[block.rows] @ h.T)[block.row_of_token, block.counter]
            self._sum[block.tokens].addcdiv_(dots, _norm(h))
            del h

    def _distance(self, h: Tensor, v: Tensor) -> Tensor:
        # Distances have no linear-time form: all pairs, a chunk of response tokens at a time.
        h, v = h.float(), v.float()
        all_v = self._total(v.new_zeros(self._n_images, v.shape[1]).index_copy_(0, self._image_slots, v))
        p = 1.0 if self._measure == "l1" else 2.0
        means, bounds = [], self._all_image_bounds.tolist()
        for row, row_h in enumerate(h.split(self._response_bounds.diff().tolist())):
            row_v = all_v[bounds[row - row % self._stages] : bounds[row + 1]]
            count = max(len(row_v), 1)
            for chunk in row_h.split(max(_PAIRS_PER_CHUNK // count, 1)):
                means.append(torch.cdist(chunk, row_v, p, "donot_use_mm_for_euclid_dist").sum(-1) / count)
        return torch.cat(means)


def visual_similarity(
    hidden_states: Iterable[Tensor], vision_mask: Tensor, response_mask: Tensor, *, measure: str = "cosine"
) -> Tensor:
    """How close each response token's hidden states are to those of the image tokens before it.

    Args:
        hidden_states: layers of [B, S, D]. Every layer given is used; the paper's are Hugging Face's
            `hidden_states[1:]`.
        vision_mask: [B, S], the image and video tokens. A position that is also in `response_mask` does not count.
        response_mask: [B, S], the positions that hold the response's tokens.
        measure: "cosine"; "l1" or "l2" for the negated mean distance; "centroid" for the cosine to the mean state.

    Returns:
        [B, S] in float32, without gradient; zero outside `response_mask` and where no image token comes before.
    """
    if response_mask.dim() != 2 or vision_mask.shape != response_mask.shape:
        raise ValueError(
            f"vision_mask and response_mask must both be [B, S], not {list(vision_mask.shape)} "
            f"and {list(response_mask.shape)}"
        )
    response_mask = response_mask.bool()
    images = TokenSet.from_mask(vision_mask.bool() & ~response_mask)
    meter = SimilarityMeter(images, TokenSet.from_mask(response_mask), len(response_mask), measure)
    for layer in hidden_states:
        if layer.shape[:-1] != response_mask.shape:
            raise ValueError(
                f"each layer must be [B, S, D] with the masks' {list(response_mask.shape)}, not {list(layer.shape)}"
            )
        meter.add_layer(layer)
    return torch.zeros_like(response_mask, dtype=torch.float32).masked_scatter_(response_mask, meter.result())


def _norm(states: Tensor) -> Tensor:
    return torch.linalg.vector_norm(states, dim=-1).clamp_(min=_MIN_NORM)

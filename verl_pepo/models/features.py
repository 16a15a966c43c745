"""A model's images as features, kept so that a tower outside veRL encodes each image once."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from PIL import Image
from torch import Tensor

from verl_pepo.digests import TensorCache, digest, media_digest
from verl_pepo.models.family import Family, Features, among
from verl_pepo.models.videos import processor_arguments

_KEPT_BYTES = 256 << 20


class Encoded(NamedTuple):
    """One prompt's images and videos."""

    key: bytes  # the digest of the family's `picture_fields`
    layout: dict[str, Tensor]  # what the family's `as_pictures` gives, without the pixels
    features: Features  # in host memory


class SharedFeatures(Protocol):
    """Features that other processes may have, by the digests of the tower's output for a probe and of the images."""

    def take(self, tower: bytes, images: Iterable[bytes]) -> dict[bytes, Features]: ...

    def put(self, tower: bytes, features: Mapping[bytes, Features]) -> None: ...


class ImageEncoder:
    """Keeps the latest features, up to 256 MB. Call `forget` when the tower's weights change."""

    shelf: SharedFeatures | None = None

    def __init__(self, family: Family, model: Any, processor: Any) -> None:
        self._family, self._model, self._processor = family, model, processor
        self._kept = TensorCache(_KEPT_BYTES)
        self._tower: bytes | None = None

    def __call__(
        self,
        images: Sequence[Image.Image],
        options: Mapping[str, Any],
        videos: Sequence[Any] = (),
        token_ids: Sequence[int] = (),
    ) -> Encoded:
        """With videos it needs the prompt's `token_ids`, to put their features in order with the images'."""
        ids = torch.tensor(token_ids if videos else [], dtype=torch.long)
        placeholders = ids[among(ids, self._family.visual_ids(self._model.config))]
        name = media_digest((options, placeholders.tolist()), images, videos)
        if (encoded := self._kept.get(name)) is None:
            encoded = self._kept[name] = self._encoded(images, videos, placeholders, options)
        return encoded

    def forget(self) -> None:
        self._kept.clear()
        self._tower = None

    def _encoded(
        self, images: Sequence[Image.Image], videos: Sequence[Any], placeholders: Tensor, options: Mapping[str, Any]
    ) -> Encoded:
        family, processor = self._family, self._processor
        marks = family.picture_mark(processor) * len(images) + "".join(processor.video_token for _ in videos)
        given = {"images": list(images) or None, **processor_arguments(videos)}
        output = processor(text=[marks], return_tensors="pt", **given, **options)
        merged = family.as_pictures(self._model.config, placeholders, output)
        inputs = {name: merged[name] for name in family.picture_fields if name in merged}
        layout = {name: value for name, value in merged.items() if not name.startswith("pixel_")}
        key = digest(list(inputs.values()))
        return Encoded(key, layout, self._shelved(self.shelf, key, inputs) if self.shelf else self._features(inputs))

    def _shelved(self, shelf: SharedFeatures, key: bytes, images: Mapping[str, Tensor]) -> Features:
        self._tower = self._tower or digest(self._features(self._family.probe_picture(self._model.config)))
        if not (found := shelf.take(self._tower, [key])):
            shelf.put(self._tower, found := {key: self._features(images)})
        return found[key]

    @torch.no_grad()
    def _features(self, images: Mapping[str, Tensor]) -> Features:
        model = self._model
        placed = {
            name: value.to(model.device, model.dtype if value.is_floating_point() else None)
            for name, value in images.items()
        }
        return [level.cpu() for level in self._family.encode(model, **placed)]


def join_features(prompts: Iterable[Encoded | None], device: torch.device) -> Features:
    by_level = zip(*(prompt.features for prompt in prompts if prompt), strict=True)
    return [torch.cat(parts).to(device) for parts in by_level]

"""The feature cache, by which a tower encodes each image once, and the encoder for a model outside veRL."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, Protocol

import torch
from PIL import Image
from torch import Tensor

from verl_pepo.digests import TensorCache, digest, media_digest
from verl_pepo.models.family import Family, Features, among
from verl_pepo.models.videos import Video, processor_arguments

_KEPT_BYTES = 256 << 20
_LAYOUT_BYTES = 16 << 20
FOR_ONE_STEP = "pepo_for_one_step"  # in the `info` of an image that a view has changed


class Encoded(NamedTuple):
    """One prompt's images and videos."""

    key: bytes  # the digest of the family's `picture_fields`
    layout: dict[str, Tensor]  # what the family's `as_pictures` gives, without the pixels
    features: Features  # in host memory


class SharedFeatures(Protocol):
    """Features that other processes may have, by name."""

    def take(self, names: list[bytes]) -> dict[bytes, Features]: ...

    def put(self, features: Mapping[bytes, Features]) -> None: ...


class FeatureCache:
    """Features by tower and image, for one process's models: the latest 256 MB, and then those of the `machine`.

    A tower is named by the digest of its output for a probe image.
    """

    def __init__(self, machine: SharedFeatures | None = None) -> None:
        self.machine = machine
        self._kept = TensorCache(_KEPT_BYTES)

    def take(self, tower: bytes, images: Iterable[bytes]) -> dict[bytes, Features]:
        """Returns the features of those `images` that this process or the machine has."""
        names = [tower + image for image in images]
        found = {name: self._kept[name] for name in names if name in self._kept}
        if self.machine and (missing := [name for name in names if name not in found]):
            fetched = self.machine.take(missing)
            self._kept.update(fetched)
            found |= fetched
        return {name.removeprefix(tower): levels for name, levels in found.items()}

    def put(self, tower: bytes, features: Mapping[bytes, Features]) -> None:
        named = {tower + image: levels for image, levels in features.items()}
        self._kept.update(named)
        if self.machine:
            self.machine.put(named)

    @contextmanager
    def for_one_step(self) -> Iterator[None]:
        """Keeps the images within this block out of the machine's cache, as they will not come again."""
        machine, self.machine = self.machine, None
        try:
            yield
        finally:
            self.machine = machine


class ImageEncoder:
    """Runs a model's processor and tower on the images whose features are not in its `cache`."""

    def __init__(self, family: Family, model: Any, processor: Any) -> None:
        self._family, self._model, self._processor = family, model, processor
        self.cache = FeatureCache()
        self._processed = TensorCache(_LAYOUT_BYTES)  # a prompt's key and layout, which save running the processor
        self._tower = b""  # its name, which only matters to other processes

    def __call__(
        self,
        images: Sequence[Image.Image],
        options: Mapping[str, Any],
        videos: Sequence[Video] = (),
        token_ids: Sequence[int] = (),
    ) -> Encoded:
        """Encodes one prompt's media. Videos need its `token_ids`, to put their features in order with the images'."""
        family, config = self._family, self._model.config
        if self.cache.machine and not self._tower:
            self._tower = digest(self._features(family.probe_picture(config)))
        ids = torch.tensor(token_ids if videos else [], dtype=torch.long)
        placeholders = ids[among(ids, family.visual_ids(config))]
        name = media_digest((options, placeholders.tolist()), images, videos)
        if name in self._processed:
            key, layout = self._processed[name]
            if found := self.cache.take(self._tower, [key]):
                return Encoded(key, layout, found[key])

        text = family.picture_mark(self._processor) * len(images) + "".join(self._processor.video_token for _ in videos)
        media = {"images": list(images) or None, **processor_arguments(videos)}
        output = self._processor(text=[text], return_tensors="pt", **media, **options)
        merged = family.as_pictures(config, placeholders, output)
        inputs = {field: merged[field] for field in family.picture_fields if field in merged}
        key, layout = digest(list(inputs.values())), _layout(merged)
        self._processed[name] = key, layout
        if not (found := self.cache.take(self._tower, [key])):
            found = {key: self._features(inputs)}
            with self.cache.for_one_step() if any(FOR_ONE_STEP in image.info for image in images) else nullcontext():
                self.cache.put(self._tower, found)
        return Encoded(key, layout, found[key])

    def with_pixels(self, images: Sequence[Image.Image], options: Mapping[str, Any], pixel_values: Tensor) -> Encoded:
        """Encodes other `pixel_values` in place of those of these images. It keeps nothing."""
        family = self._family
        text = family.picture_mark(self._processor) * len(images)
        output = self._processor(text=[text], images=list(images), return_tensors="pt", **options)
        merged = family.as_pictures(self._model.config, torch.empty(0), {**output, "pixel_values": pixel_values})
        inputs = {field: merged[field] for field in family.picture_fields if field in merged}
        return Encoded(b"", _layout(merged), self._features(inputs))

    def forget(self) -> None:
        """Drops this process's features. Call it when the tower's weights change."""
        self.cache = FeatureCache(self.cache.machine)
        self._tower = b""

    @torch.no_grad()
    def _features(self, images: Mapping[str, Tensor]) -> Features:
        model = self._model
        placed = {
            name: value.to(model.device, model.dtype if value.is_floating_point() else None)
            for name, value in images.items()
        }
        return [level.cpu() for level in self._family.encode(model, **placed)]


def _layout(inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {field: value for field, value in inputs.items() if not field.startswith("pixel_")}


def join_features(prompts: Iterable[Encoded | None], device: torch.device) -> Features:
    by_level = zip(*(prompt.features for prompt in prompts if prompt), strict=True)
    return [torch.cat(parts).to(device) for parts in by_level]

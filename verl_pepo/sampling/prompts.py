"""A question as the model saw questions in training: the same chat template, resizing and processor options."""

from typing import Any

from omegaconf import OmegaConf
from transformers import PreTrainedConfig

from verl_pepo.checkpoints.model import Model
from verl_pepo.errors import UserError
from verl_pepo.models import check_supported, family_of, load_processor
from verl_pepo.models.prompts import blank_media, check_processor_options, load_media, prompt_length
from verl_pepo.models.videos import processor_arguments
from verl_pepo.rewards.coordinates import Coordinates
from verl_pepo.sampling import Rendered


class Prompter:
    def __init__(self, model: Model, processor_kwargs: dict[str, Any] | None = None) -> None:
        """`processor_kwargs` take the place of the run's."""
        self.model = model
        self.processor = _load(model.config_path)
        self.config = self.processor.config
        family = self.family = family_of(self.config)
        processor_kwargs = model.processor_options(processor_kwargs)
        try:
            check_processor_options(self.processor, processor_kwargs)
        except UserError as error:
            raise UserError(f"In --processor-kwargs: {error}") from None
        self.processor_kwargs = {**family.processor_defaults, **processor_kwargs}
        self.template_kwargs = model.run_setting("data.apply_chat_template_kwargs") or {}
        kind = model.box_coordinates() or family.box_coordinates
        self.coordinates = Coordinates(kind, model.config_path, self.processor_kwargs)
        self._data = OmegaConf.create(
            {"mm_processor_kwargs": self.processor_kwargs, "apply_chat_template_kwargs": self.template_kwargs}
        )

    def length(self, messages: list[dict]) -> int:
        """Counts the prompt's tokens, without decoding an image."""
        return prompt_length(self.family, self.processor, messages, self._data)

    def counts(self, messages: list[dict]) -> tuple[int, int]:
        """The images and the videos that a backend will get. To some families a video's frames are images."""
        media = blank_media(self.processor, messages, self.processor_kwargs)
        return len(media.images), len(media.videos)

    def render(self, messages: list[dict]) -> Rendered:
        messages, images, videos, options = load_media(self.processor, messages, self.processor_kwargs)
        text = self.processor.apply_chat_template(messages, add_generation_prompt=True, **self.template_kwargs)
        return Rendered(text, images, videos, None if options == self.processor_kwargs else options)

    def options_for(self, prompt: Rendered) -> dict[str, Any]:
        return dict(prompt.options or self.processor_kwargs)

    def token_ids(self, prompt: Rendered) -> list[int]:
        """Returns the prompt's tokens, with the placeholders expanded."""
        media = {"images": prompt.images or None, **processor_arguments(prompt.videos)}
        inputs = self.processor(text=[prompt.text], return_tensors="pt", **media, **self.options_for(prompt))
        return inputs["input_ids"][0].tolist()


def _load(path: str) -> Any:
    try:
        fields, _ = PreTrainedConfig.get_config_dict(path)
        check_supported(fields, path)
        return load_processor(path, trust_remote_code=False)
    except UserError:
        raise
    except (OSError, ValueError) as error:
        raise UserError(
            f"Cannot load the config and processor of {path}: {str(error).splitlines()[0]} Check the folder or hub id."
        ) from None

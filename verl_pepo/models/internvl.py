"""InternVL3, in its Transformers form: the checkpoints whose names end in -hf."""

from collections.abc import Mapping, Sequence
from typing import Any

from verl_pepo.errors import UserError
from verl_pepo.models.family import Family, Size, text_tokens


class InternVL(Family):
    name = "InternVL3 (-hf)"
    model_types = ("internvl",)
    vllm_takes_adapters = True
    # The processor tiles images by default, but vLLM counts the tiles as if it did not.
    processor_defaults: Mapping[str, Any] = {"crop_to_patches": True}

    def refuse_relative(self, model_type: str | None, path: str) -> None:
        if model_type == "internvl_chat":
            twin = f"OpenGVLab/{path.rstrip('/').rpartition('/')[2].removesuffix('-Instruct')}-hf"
            raise UserError(
                f"{path} is InternVL in its remote-code form. Use the Transformers form, whose name ends in -hf, such "
                f"as {twin if '/InternVL3' in twin else 'OpenGVLab/InternVL3-2B-hf'}."
            )

    def config_fixes(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        # Checkpoints from Transformers 4 lack this key. It now defaults to true, so vLLM would drop their head.
        key = "tie_word_embeddings"
        return {} if key in fields else {key: fields.get("text_config", {}).get(key, False)}

    def expanded_mark(self, processor: Any, size: Size) -> str:
        return processor.start_image_token + super().expanded_mark(processor, size) + processor.end_image_token

    def prompt_tokens(self, processor: Any, text: str, sizes: Sequence[Size], options: Mapping[str, Any]) -> int:
        tiles = sum(processor.image_processor.get_number_of_image_patches(*size, options) for size in sizes)
        return text_tokens(processor, text, sizes) + tiles * processor.image_seq_length + 2 * len(sizes)  # <img></img>

"""Sampling with Transformers, through the generator of the training rollout."""

from collections.abc import Sequence

import torch
from safetensors import SafetensorError
from transformers import AutoModelForImageTextToText

from verl_pepo.errors import UserError
from verl_pepo.models.lora import load_adapter
from verl_pepo.patches import mkl_products
from verl_pepo.sampling import Engine, Protocol, Request, Sampled, Sampling
from verl_pepo.sampling.generation import Generator
from verl_pepo.sampling.prompts import Prompter


class Backend:
    batch_size = 16

    def __init__(self, engine: Engine, prompter: Prompter) -> None:
        try:
            model, report = AutoModelForImageTextToText.from_pretrained(
                engine.weights, dtype=engine.dtype, attn_implementation="sdpa", output_loading_info=True
            )
        except (OSError, SafetensorError) as error:
            raise UserError(f"Cannot load the weights in {engine.weights} ({error}). Copy them again.") from None
        if missing := report["missing_keys"]:  # Transformers would go on with random ones
            raise UserError(f"{engine.weights} lacks {len(missing)} weights, such as {min(missing)}. Copy it again.")
        if engine.adapter:
            from peft import LoraConfig, load_peft_weights

            lora = LoraConfig.from_pretrained(engine.adapter).to_dict()
            load_adapter(model, lora, load_peft_weights(engine.adapter, device="cpu"))
        self._prompter = prompter
        if torch.cuda.is_available():
            model.cuda()
        else:
            mkl_products.apply()
        self.generator = Generator(model, prompter.processor)

    def sample(self, requests: Sequence[Request], protocol: Protocol) -> list[Sampled]:
        prompter = self._prompter
        distinct = {id(request.prompt): request.prompt for request in requests if request.token_ids is None}
        tokens = {key: prompter.token_ids(prompt) for key, prompt in distinct.items()}
        complete = [
            Request(prompt._replace(options=prompter.options_for(prompt)), seed, token_ids or tokens[id(prompt)], limit)
            for prompt, seed, token_ids, limit in requests
        ]
        return self.generator(complete, Sampling(protocol.max_tokens, protocol.temperature))

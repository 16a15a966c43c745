import asyncio

import pytest
from omegaconf import OmegaConf

from tests.evaluation.helpers import prepared, varied_questions
from tests.tiny_models import FAMILIES, load
from verl_pepo.checkpoints.model import Model
from verl_pepo.evaluation.questions import read_items
from verl_pepo.models.chat import end_tokens, turn_end
from verl_pepo.sampling.prompts import Prompter


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("qwen2_5_vl", {}),
        ("qwen2_5_vl", {"min_pixels": 784, "max_pixels": 7840}),
        ("qwen3_vl", {}),
        ("internvl", {}),
        ("idefics3", {}),
        ("smolvlm", {"do_image_splitting": False}),
        ("gemma3", {}),
        ("llava_onevision", {}),
    ],
)
def test_tokens_and_images_are_those_of_verls_training_path(family, options, tiny, tmp_path):
    from verl.utils.dataset.rl_dataset import RLHFDataset
    from verl.utils.tokenizer.continuous_token import VLContinuousTokenBuilder

    file = prepared(tmp_path / "test.parquet", varied_questions())
    prompter = Prompter(Model.find(str(tiny(family))), options)
    processor = prompter.processor
    config = OmegaConf.create({"cache_dir": str(tmp_path), "filter_overlong_prompts": False})
    dataset = RLHFDataset(str(file), processor.tokenizer, config, processor)
    builder = VLContinuousTokenBuilder(processor.tokenizer, processor, mm_processor_kwargs=prompter.processor_kwargs)
    patch = getattr(processor.image_processor, "patch_size", 14)

    items = list(read_items(file, "custom"))
    assert len(items) == len(dataset) == 3
    for at, item in enumerate(items):
        messages = dataset[at]["raw_prompt"]
        images, _, _ = asyncio.run(RLHFDataset.process_multi_modal_info(messages, patch, config))
        tokens = builder.build_initial_tokens(messages, images=images)
        prompt = prompter.render(item.messages)
        assert prompter.token_ids(prompt) == tokens
        assert prompter.length(item.messages) == len(tokens)
        assert prompt.images == (images or [])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_prompt_is_what_the_checkpoints_template_makes_of_a_list_of_parts(family, tiny):
    """Gemma 3 would get two <bos>, and LLaVA-OneVision would lose a question without an image."""
    prompter = Prompter(Model.find(str(tiny(family))))
    ours = prompter.token_ids(prompter.render([{"role": "user", "content": "Why?"}]))
    turn = {"role": "user", "content": [{"type": "text", "text": "Why?"}]}
    assert [ours] == load(tiny(family))[1].apply_chat_template([turn], add_generation_prompt=True, tokenize=True)
    assert "Why?" in prompter.processor.decode(ours)


def test_a_response_ends_as_the_template_ends_it(tiny):
    model, processor = load(tiny("gemma3"))
    tokenizer = processor.tokenizer
    assert tokenizer.decode(turn_end(processor)) == "<|im_end|>" != tokenizer.eos_token
    assert end_tokens(tokenizer, model.generation_config) == {turn_end(processor), tokenizer.eos_token_id}

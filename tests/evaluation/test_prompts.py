import asyncio

import pytest
from omegaconf import OmegaConf

from tests.evaluation.helpers import prepared, varied_questions
from verl_pepo.evaluation.models import Model
from verl_pepo.evaluation.prompts import Prompter
from verl_pepo.evaluation.questions import read_items


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("qwen2_5_vl", {}),
        ("qwen2_5_vl", {"min_pixels": 784, "max_pixels": 7840}),
        ("qwen3_vl", {}),
        ("internvl", {}),
    ],
)
def test_tokens_and_pictures_are_those_of_verls_training_path(family, options, tiny, tmp_path):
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
        prompt = prompter.render(item)
        assert prompter.token_ids(prompt) == tokens
        assert prompter.length(item) == len(tokens)
        assert prompt.images == (images or [])

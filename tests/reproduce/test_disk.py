"""The estimate's sizes. test_runs.py holds it against a real checkpoint."""

from pathlib import Path

import pytest
import transformers as hf

from verl_pepo.launch.config import load_config
from verl_pepo.launch.shape import Shape
from verl_pepo.reproduce.disk import PAPERS_MODELS
from verl_pepo.reproduce.request import TableRequest
from verl_pepo.reproduce.steps import TablePlan


def text(vocabulary, width, mlp, layers, heads):
    sizes = {"vocab_size": vocabulary, "hidden_size": width, "intermediate_size": mlp, "num_hidden_layers": layers}
    return sizes | {"num_attention_heads": heads, "num_key_value_heads": 2}


@pytest.mark.slow
def test_the_papers_models_have_the_sizes_of_their_architectures():
    qwen = hf.Qwen2_5_VLConfig(
        text_config=text(151936, 2048, 11008, 36, 16),
        vision_config={"hidden_size": 1280, "intermediate_size": 3420, "out_hidden_size": 2048},
        tie_word_embeddings=True,
    )
    internvl = hf.InternVLConfig(
        text_config=text(151674, 1536, 8960, 28, 12) | {"model_type": "qwen2"},
        vision_config={"attention_bias": True},
        tie_word_embeddings=False,
    )
    shapes = [Shape.of(config, load_config([]).actor_rollout_ref.model) for config in (qwen, internvl)]
    assert [(s.weights, s.tower, s.adapters - s.tower_adapters) for s in shapes] == list(PAPERS_MODELS.values())


def estimate(*overrides):
    return TablePlan(TableRequest("grounding", Path("nowhere"), ["grpo"], overrides)).disk()


def test_every_kept_checkpoint_counts():
    found = estimate("trainer.max_actor_ckpt_to_keep=null")
    assert found.checkpoints == 2000 / 8 / 50 * found.passing


def test_a_model_that_is_not_here_is_named():
    found = estimate("actor_rollout_ref.model.path=nobody/nothing")
    assert not found.checkpoints and "leaves out the checkpoints of nobody/nothing" in found.headline

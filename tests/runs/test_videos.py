"""Runs through Ray on rows with videos, beside an image and text alone."""

import pytest

from tests.evaluation.helpers import prepared
from tests.runs import checks
from tests.runs.launcher import train
from tests.videos import video_rows

slow, vllm = pytest.mark.slow, pytest.mark.vllm


@pytest.mark.parametrize(
    ("family", "rollout", "ranks"),
    [
        ("qwen2_5_vl", "transformers", 2),
        pytest.param("llava_onevision", "transformers", 1, marks=slow),
        pytest.param("qwen2_5_vl", "vllm", 1, marks=[slow, vllm]),
        pytest.param("qwen3_vl", "vllm", 1, marks=[slow, vllm]),
        pytest.param("smolvlm", "vllm", 1, marks=[slow, vllm]),
        pytest.param("llava_onevision", "vllm", 1, marks=[slow, vllm]),
    ],
)
def test_the_rollout_and_the_actor_see_the_same_videos(family, rollout, ranks, tiny, tmp_path):
    file = prepared(tmp_path / "videos.parquet", video_rows())
    data = f"data.train_files={file}", "data.max_prompt_length=1024", "data.filter_overlong_prompts=True"
    options = f"actor_rollout_ref.rollout.name={rollout}", f"trainer.n_gpus_per_node={ranks}"
    run = train(
        tmp_path, tiny(family), *data, *options, "trainer.total_training_steps=2", "trainer.shaded_replies_freq=1"
    )

    checks.assert_first_signals_are_plain(run, tiny(family))
    checks.assert_advantages_follow_the_paper(run, 2, strength=1)
    checks.assert_trains_with_the_rollout_in_step(run)
    assert run.series("pepo/text_only_fraction") == [0.25, 0.25]
    assert (run.folder / "shaded_replies" / "step_2.html").exists()


@slow
def test_sft_takes_videos(tiny, tmp_path):
    file = prepared(tmp_path / "videos.parquet", video_rows())
    data = f"data.train_files={file}", "data.max_prompt_length=1024"
    run = train(tmp_path, tiny(), "algorithm=sft", "actor_rollout_ref.rollout.n=1", *data)
    first, *_, last = run.series("actor/loss")
    assert last < first

import numpy as np
import pytest
from PIL import Image

from verl_pepo.errors import UserError
from verl_pepo.methods import Masked
from verl_pepo.methods.loading import chosen
from verl_pepo.models import load_processor
from verl_pepo.signals.views import Draw
from verl_pepo.workers.views import Viewer

WHITE = Image.new("RGB", (410, 290), "white")  # veRL resizes it to 420 by 280


@pytest.fixture(scope="module")
def processor(tiny):
    return load_processor(str(tiny()))


def prompt(*images):
    return [{"role": "user", "content": [{"type": "image", "image": image} for image in images]}]


def masked(processor, name, seed="0 1", response=(1, 2), image=WHITE):
    (view,) = chosen({"adv_estimator": name}).views
    return np.array(Viewer(view, processor, {}, seed, 1, 1).images(prompt(image), response)[0])


def test_whole_tiles_turn_black_at_the_given_rate_and_the_edges_count():
    pixels = np.array(Masked(0.6, 14).image(WHITE, Draw(np.random.default_rng(0), 1, 1)))
    corners = pixels[::14, ::14]
    assert np.array_equal(pixels, corners.repeat(14, 0).repeat(14, 1)[:290, :410])
    assert (corners == 0).mean() == pytest.approx(0.6, abs=0.05)
    assert set(pixels[-1].flat) == set(pixels[:, -1].flat) == {0, 255}
    assert WHITE.getextrema() == ((255, 255),) * 3


def test_papo_masks_before_resizing_once_a_step_and_vppo_after_it_for_each_response(processor):
    for name, is_vppo in (("papo_grpo", False), ("vppo", True)):
        first = masked(processor, name)
        assert first.shape == (280, 420, 3) and (set(first.flat) == {0, 255}) == is_vppo
        assert np.array_equal(first, masked(processor, name))
        assert not np.array_equal(first, masked(processor, name, seed="0 2"))
        assert np.array_equal(first, masked(processor, name, response=(1, 3))) != is_vppo


def test_an_image_may_be_a_file_or_have_another_mode(processor, tmp_path):
    WHITE.save(tmp_path / "white.png")
    for image in (str(tmp_path / "white.png"), f"file://{tmp_path}/white.png", WHITE.convert("P")):
        assert np.array_equal(masked(processor, "papo_grpo", image=image), masked(processor, "papo_grpo"))


def test_an_image_from_outside_the_prompt_is_refused(processor):
    clean = processor.image_processor([WHITE, WHITE], return_tensors="pt")
    with pytest.raises(UserError, match="other images than its prompt"):
        Viewer(Masked(), processor, {}, "", 1, 1).inputs(clean, prompt(WHITE), [1])

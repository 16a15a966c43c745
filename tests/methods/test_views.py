from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from tests.tiny_models import load
from verl_pepo.errors import UserError
from verl_pepo.methods import Masked, Noised, PixelNoise, Swapped
from verl_pepo.methods.loading import chosen
from verl_pepo.models import family_of, load_processor
from verl_pepo.models.features import ImageEncoder
from verl_pepo.models.prompts import load_image
from verl_pepo.signals.views import Draw
from verl_pepo.workers.views import Viewer, other_image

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


@pytest.mark.parametrize(("level", "kept", "added"), [(500, 0.863017, 0.505175), (250, 0.989134, 0.147018)])
def test_diffusion_noise_has_the_published_schedule(level, kept, added):
    normal = np.linspace(-1.5, 1.5, 300).reshape(10, 10, 3)
    draw = Draw(SimpleNamespace(standard_normal=lambda shape: normal), 1, 1)
    found = np.array(Noised(level).image(Image.new("RGB", (10, 10), (102, 102, 102)), draw))
    assert np.array_equal(found, np.floor(255 * (kept * 0.4 + added * normal).clip(0, 1)))


def test_pixel_noise_is_unclipped_and_shared_by_a_group(processor):
    clean = processor.image_processor([WHITE], return_tensors="pt")

    def noise(seed, response):
        viewer = Viewer(PixelNoise(6.93), processor, {}, seed, 1, 1)
        return viewer.inputs(clean, prompt(WHITE), response)["pixel_values"] - clean["pixel_values"]

    assert float(noise("0 1", [1]).std()) == pytest.approx(6.93, rel=0.01)
    assert noise("0 1", [1]).equal(noise("0 1", [2])) and not noise("0 1", [1]).equal(noise("0 2", [1]))


def test_a_swapped_image_is_another_rows_at_the_same_size(processor):
    colours = ["white", "white", "red", "blue"]
    rows = [prompt(), *(prompt(Image.new("RGB", WHITE.size, colour)) for colour in colours)]
    drawn = set()
    for seed in map(str, range(20)):
        other = other_image(prompt(WHITE), rows.__getitem__, len(rows), seed)
        (image,) = Viewer(Swapped(), processor, {}, seed, 1, 1).images(prompt(WHITE), [], other)
        drawn.add((image.size, image.getpixel((0, 0))))
    assert drawn == {((420, 280), (255, 0, 0)), ((420, 280), (0, 0, 255))}
    assert other_image(prompt(), rows.__getitem__, len(rows), "") is None
    with pytest.raises(UserError, match="no row has another image"):
        other_image(prompt(WHITE), rows.__getitem__, 3, "")


def test_the_rollout_keeps_a_changed_image_apart_from_the_clean_one_and_off_the_machines_cache(tiny, processor):
    encoder, stored = ImageEncoder(family_of(processor.config), load(tiny())[0], processor), {}
    encoder.cache.machine = SimpleNamespace(take=lambda names: {}, put=stored.update)
    clean = encoder([load_image({"image": WHITE}, processor)], {})
    noised = encoder(Viewer(Noised(), processor, {}, "", 1, 1).images(prompt(WHITE), []), {})
    assert not noised.features[0].allclose(clean.features[0], atol=1e-3)
    assert [name.endswith(clean.key) for name in stored] == [True]

import random

import numpy as np
import pytest
from PIL import Image

from tests.rewards.helpers import grade, tagged
from verl_pepo.errors import UserError
from verl_pepo.rewards.boxes import first_box, iou
from verl_pepo.rewards.coordinates import Coordinates

SHAPES = [
    '{"bbox_2d": [%s, %s, %s, %s], "label": "seats (1, 2, 3, 4)"}',
    '{"label": "seats (1, 2, 3, 4)", "bbox_2d": [\n%s,\n%s,\n%s,\n%s\n]}',
    '```json\n[{"bbox_2d":[%s,%s,%s,%s]}, {"bbox_2d": [0, 0, 1, 1]}]\n``',
    '{"bbox_2d": [%s, %s, %s, %s',
    '{"box": ["%s", "%s", "%s", "%s"]}',
    '{"x1": %s, "y1": %s, "x2": %s, "y2": %s}',
    "[[%s, %s, %s, %s]]",
    "<|box_start|>(%s,%s),(%s,%s)<|box_end|>",
    "<box>%s %s %s %s</box>",
    "The 2 cats are at %s, %s, %s, %s.",
]


@pytest.mark.parametrize("shape", SHAPES)
def test_any_box_is_read_back_from_any_shape(shape):
    rng = random.Random(0)
    for _ in range(100):
        box = tuple(round(rng.uniform(-5, 2000), rng.choice([None, 1, 2])) for _ in range(4))
        assert first_box(shape % box) == box


@pytest.mark.parametrize("text", ["", "[1, 2, 3]", "[1, 2, 3, 4, 5]", "[nan, 1, 2, 3]", f"[1, 2, 3, {'9' * 400}]"])
def test_what_is_no_box(text):
    assert first_box(text) is None


def test_iou_counts_the_shared_pixels():
    rng = random.Random(0)
    for _ in range(300):
        boxes, masks = [tuple(rng.randrange(12) for _ in range(4)) for _ in range(2)], np.zeros((2, 12, 12), bool)
        for (left, top, right, bottom), mask in zip(boxes, masks, strict=True):
            mask[top:bottom, left:right] = True
        assert iou(*boxes) == pytest.approx(masks.all(0).sum() / max(1, masks.any(0).sum()))


def test_best_true_box_counts_and_half_is_enough():
    result = grade("lisa", tagged("[0, 0, 10, 5]"), "[[50, 50, 60, 60], [0, 0, 10, 10]]")
    assert (result.iou, result.correct) == (0.5, True)


@pytest.mark.parametrize(
    "options",
    [{}, {"min_pixels": 3136, "max_pixels": 200704}, {"size": {"shortest_edge": 50176, "longest_edge": 100352}}],
)
def test_resized_coordinates_are_those_of_the_image_that_the_model_gets(options, tiny):
    from qwen_vl_utils import fetch_image
    from transformers import AutoImageProcessor

    rng, processor = random.Random(0), AutoImageProcessor.from_pretrained(tiny())
    for width, height in [(29, 27), (640, 480), *((rng.randint(20, 900), rng.randint(20, 900)) for _ in range(20))]:
        image = fetch_image({"image": Image.new("RGB", (width, height))}, 14)
        _, rows, columns = processor(images=[image], **options)["image_grid_thw"][0].tolist()
        scale = Coordinates("resized", str(tiny()), options).scale({"width": width, "height": height})
        assert scale == pytest.approx((width / (14 * columns), height / (14 * rows)))


def test_coordinates_name_what_they_lack(tiny):
    with pytest.raises(UserError, match="width and a height"):
        Coordinates("thousandths").scale({})
    with pytest.raises(UserError, match="need the model"):
        Coordinates("resized")
    with pytest.raises(UserError, match="does not resize"):
        Coordinates("resized", str(tiny("internvl"))).scale({"width": 50, "height": 50})

import random
from io import BytesIO

import numpy as np
import pytest
from PIL import ExifTags, Image, ImageCms, ImageDraw, ImageOps

from tests.data_preprocess.files import BLUE, RED, encoded, png, read_stored, write
from verl_pepo.data_preprocess import images
from verl_pepo.data_preprocess.images import embed
from verl_pepo.data_preprocess.rows import Row, write_rows
from verl_pepo.errors import UserError


def stored(source):
    image = Image.open(BytesIO(embed(source).data))
    assert image.mode == "RGB"
    assert ExifTags.Base.Orientation not in image.getexif()
    return image


def halves():
    image = Image.new("RGB", (64, 32), RED)
    image.paste(BLUE, (32, 0, 64, 32))
    return image


def assert_halves(image):
    assert image.size == (64, 32)
    np.testing.assert_allclose([image.getpixel((8, 16)), image.getpixel((56, 16))], [RED, BLUE], atol=8)


@pytest.mark.parametrize(
    ("mode", "kind"), [("RGBA", "PNG"), ("LA", "PNG"), ("P", "PNG"), ("RGBA", "GIF"), ("RGBA", "TIFF")]
)
def test_black_lines_on_a_transparent_background_are_flattened_onto_white(mode, kind):
    drawing = Image.new("RGBA", (32, 32), (0, 0, 0, 0))
    ImageDraw.Draw(drawing).line((0, 16, 32, 16), (0, 0, 0, 255))
    image = stored(encoded(drawing.convert(mode), kind))
    assert [image.getpixel((5, 5)), image.getpixel((5, 16))] == [(255, 255, 255), (0, 0, 0)]


def test_partial_transparency_blends_with_white():
    assert stored(Image.new("RGBA", (8, 8), (0, 0, 0, 51))).getpixel((0, 0)) == (204, 204, 204)


def test_a_colour_that_the_file_declares_transparent_becomes_white():
    assert stored(encoded(halves(), transparency=RED)).getpixel((0, 0)) == (255, 255, 255)


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "JPEG2000", "PPM"])
def test_the_content_decides_the_format_and_not_the_name(tmp_path, kind):
    assert_halves(stored(write(tmp_path / "picture.png", encoded(halves(), kind))))


def test_a_plain_jpeg_is_not_compressed_again():
    data = encoded(halves(), "JPEG")
    assert embed(data).data == data


def test_cmyk_keeps_its_colours():
    assert_halves(stored(encoded(halves().convert("CMYK"), "JPEG")))


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF"])
@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_photo_comes_out_as_a_viewer_shows_it(kind, orientation):
    exif, shot = Image.Exif(), halves()
    exif[ExifTags.Base.Orientation] = orientation
    shot.paste("white", (0, 0, 64, 8))
    data = encoded(shot, kind, exif=exif)
    shown = ImageOps.exif_transpose(Image.open(BytesIO(data)))
    assert stored(data).size == ((32, 64) if orientation > 4 else (64, 32))
    assert stored(data).tobytes() == shown.tobytes()


def test_a_photo_with_a_tag_of_the_wrong_type_is_still_turned():
    exif = Image.Exif()
    exif.update({ExifTags.Base.Orientation: 6, ExifTags.Base.Make: "camera"})
    text_as_resolution = exif.tobytes().replace(b"\x01\x0f\x00\x02", b"\x01\x1a\x00\x02")
    assert_halves(stored(encoded(halves().transpose(Image.Transpose.ROTATE_90), "JPEG", exif=text_as_resolution)))


@pytest.mark.parametrize(
    ("values", "kind"),
    [(np.uint16([0, 13107, 65535]), "PNG"), (np.uint16([0, 13107, 65535]), "TIFF"), (np.float32([0, 0.2, 1]), "TIFF")],
)
def test_deep_greys_are_scaled_and_not_clipped(values, kind):
    image = stored(encoded(Image.fromarray(values[None]), kind))
    assert np.array(image)[0, :, 0].tolist() == [0, 51, 255]


def test_a_colour_profile_is_applied():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    red_and_blue_swapped = profile.replace(b"rXYZ", b"TEMP").replace(b"bXYZ", b"rXYZ").replace(b"TEMP", b"bXYZ")
    renamed = red_and_blue_swapped.replace("sRGB".encode("utf-16-be"), "Swap".encode("utf-16-be"))
    assert_halves(stored(encoded(halves().transpose(Image.Transpose.FLIP_LEFT_RIGHT), "JPEG", icc_profile=renamed)))


def test_a_path_bytes_and_a_pillow_object_give_the_same_row(tmp_path):
    path = write(tmp_path / "picture.png", encoded(halves().convert("RGBA")))
    forms = [path, path.read_bytes(), Image.open(path)]
    write_rows([Row("id", "<image>Which?", [form], "this") for form in forms], "test", tmp_path / "rows.parquet")
    first, second, third = read_stored(tmp_path / "rows.parquet")
    assert first == second == third


def test_a_jpeg_has_the_same_pixels_as_a_path_and_as_a_pillow_object(tmp_path):
    path = write(tmp_path / "picture.jpg", encoded(halves(), "JPEG"))
    assert stored(path).tobytes() == stored(Image.open(path)).tobytes()


@pytest.mark.parametrize("size", [(1, 1), (29, 27), (128, 1), (41, 41 * images.MAX_ASPECT_RATIO)])
def test_odd_sizes_that_are_accepted_pass_through_the_resizing_of_training(size):
    from qwen_vl_utils.vision_process import fetch_image
    from transformers.models.qwen2_vl.image_processing_qwen2_vl import smart_resize

    resized = fetch_image({"image": stored(png(size=size))})
    assert min(smart_resize(resized.height, resized.width)) >= 28


def test_a_sliver_is_refused_with_its_row(prepare, source):
    write(source / "sliver.png", png(size=(2048, 9)))
    message = prepare.error("custom", write(source / "rows.csv", "image,question,answer\nsliver.png,Why?,1\n"))
    assert "rows.csv, line 2" in message and "2048x9" in message


@pytest.mark.parametrize("side", [9_000, 14_000])
def test_too_many_pixels_are_refused_from_the_header_alone(side):
    header = f"P5 {side} {side} 255\n".encode()
    with pytest.raises(UserError, match="64,000,000"):
        embed(header)


def test_too_many_bytes_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "MAX_FILE_BYTES", 50)
    with pytest.raises(UserError, match="more than 50 bytes"):
        embed(write(tmp_path / "picture.png", png()))


@pytest.mark.parametrize("data", [b"", b"<svg/>", png()[:60], encoded(halves(), "JPEG")[:-40]], ids=range(4))
def test_what_is_not_a_whole_image_is_named(tmp_path, data):
    with pytest.raises(UserError, match=r"picture\.png is damaged"):
        embed(write(tmp_path / "picture.png", data))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF", "AVIF"])
def test_a_corrupted_file_is_stored_readably_or_refused(kind, monkeypatch):
    monkeypatch.setattr(images, "MAX_PIXELS", 100_000)
    exif = Image.Exif()
    exif.update({ExifTags.Base.Orientation: 6, ExifTags.Base.XResolution: 72.0, ExifTags.Base.Make: "camera"})
    intact, rng, refused = encoded(halves(), kind, exif=exif), random.Random(0), 0
    for _ in range(150):
        data = bytearray(intact)
        for _ in range(3):
            data[rng.randrange(min(len(data), 300))] = rng.randrange(256)
        try:
            image = embed(bytes(data))
        except UserError:
            refused += 1
        else:
            assert Image.open(BytesIO(image.data)).convert("RGB").size == (image.width, image.height)
    assert refused

"""The pages in headless Chromium."""

import math
import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.analysis.helpers import analyze, clip, columns, writing
from tests.evaluation.helpers import image, prepared, run, write_lines
from tests.tools.scripted import call
from verl_pepo.analysis.report import selection, view
from verl_pepo.analysis.report.samples import ShadedResponse, write_samples
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.demo.model import byte_tokenizer

MARKUP = "</script><!--<script>document.title = 'ran'</script><b id=made>{{ 1 + 1 }} &amp;</b>"
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
TOKENIZER = byte_tokenizer([])


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        (pytest.fail if os.environ.get("REQUIRE_CHROMIUM") else pytest.skip)("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


@pytest.fixture
def page(browser):
    """As on a phone. It must raise no error and load no other file."""
    page, problems = browser.new_page(viewport={"width": 390, "height": 800}, has_touch=True), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("console", lambda message: problems.append(message.text))
    page.on("request", lambda request: request.is_navigation_request() or problems.append(request.url))
    yield page
    page.close()
    assert not problems


def shaded(text, similarity, entropy, weights, correct):
    return ShadedResponse("Which?", [image()], TOKENIZER(text).input_ids, similarity, entropy, weights, 1.5, correct)


@pytest.fixture
def samples(page, tmp_path):
    responses = [
        shaded("abc", [0.9, 0.5, 0.1], [1, 3, 2], [1.0, 0.5, 1.5], True),
        shaded("°x", [0.25, 0.35, math.nan], [1, 1, 1], [1, 1, 1], False),
        shaded("", [], [], [], None),
    ]
    write_samples(tmp_path / "new" / "step.html", "Step 5", responses, TOKENIZER)
    page.goto((tmp_path / "new" / "step.html").as_uri())
    return page


def choose(page, label):
    page.locator("#controls").get_by_text(label, exact=True).click()


def shades(page):
    """The red and the opacity of each token in the first response."""
    colours = page.locator(".text").first.locator("span").evaluate_all("all => all.map(x => x.style.backgroundColor)")
    channels = [[*map(float, colour.partition("(")[2][:-1].split(",")), 1] for colour in colours]
    return [channel[0] for channel in channels], [channel[3] for channel in channels]


def test_the_shading_follows_the_chosen_signal(samples):
    _, (a, b, c) = shades(samples)
    assert a > b > c
    choose(samples, "Entropy")
    _, (a, b, c) = shades(samples)
    assert b > c > a
    choose(samples, "Weight")
    (_, below, above), opacity = shades(samples)
    assert opacity == [0, 1, 1] and below < above
    expect(samples.locator("#legend")).to_contain_text("Weight")


def test_the_filter(samples):
    for label, texts in (("Wrong", ["°x"]), ("Right", ["abc"]), ("All", ["abc", "°x", ""])):
        choose(samples, label)
        expect(samples.locator(".text")).to_have_text(texts)
        expect(samples.locator(".card")).to_have_count(1)


def test_values_on_hover_tap_and_focus(samples):
    tip, tokens = samples.locator("#tip"), samples.locator(".token")
    samples.locator(".text").first.focus()
    expect(tip).to_have_text("Token 0: “a” VS 0.9 Entropy 1 Weight 1")
    samples.keyboard.press("ArrowRight")
    expect(tip).to_have_text("Token 1: “b” VS 0.5 Entropy 3 Weight 0.5")
    tokens.nth(3).tap()
    expect(tip).to_contain_text("Tokens 0 to 1: “°” VS 0.25, 0.35")
    tokens.nth(4).hover()
    expect(tip).to_contain_text("VS not finite")
    samples.keyboard.press("Escape")
    expect(tip).to_be_hidden()


def test_a_large_report_fits_a_phone_and_keeps_markup_as_text(page, tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "PAGE_BYTES", 450_000)
    questions = [Row(f"<i id=made>{number}", f"<image>{MARKUP}", [image()], MARKUP) for number in range(16)]
    responses = [{"id": row.id, "response": MARKUP, "correct": right} for row in questions for right in (True, False)]
    data = prepared(tmp_path / "<u id=made>.parquet", questions)
    run(*analyze(tiny(), data, tmp_path / "out", "--replies", write_lines(tmp_path / "replies.jsonl", responses)))
    page.goto(shutil.move(tmp_path / "out" / "index.html", tmp_path / "alone.html").as_uri())

    assert page.title() == "Token report" and not page.locator("#made").count()
    assert page.locator(".question").first.text_content() == MARKUP
    assert page.locator(".text").first.text_content() == f"{MARKUP}<|im_end|>"
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.locator(".columns figure img").count() == 6
    page.wait_for_function("() => [...document.images].every(image => image.naturalWidth)")
    assert not page.locator("img[alt*='Too little']").count()
    expect(page.locator("#uniform")).to_be_visible()
    expect(page.locator("#highest-entropy li").first).to_be_visible()

    expect(page.locator("#sampled")).to_contain_text("12 of the 16 questions")
    expect(page.locator(".card")).to_have_count(10)
    page.get_by_text("Show more").click()
    expect(page.locator(".card")).to_have_count(12)


def shown_values(page):
    return [float(text) if text else None for text in page.locator(".card .value").all_text_contents()]


def test_a_token_is_compared_with_each_frame_and_returned_image_before_it(page, tiny, tmp_path):
    data = prepared(tmp_path / "test.parquet", [Row("q", "<image><video>Which?", [image()], "1", videos=[clip(5)])])
    with writing(tiny(), first := call("zoom", box=[0, 0, 500, 500]), "Yes"):
        run(*analyze(tiny(), data, out := tmp_path / "out", "--tools", "zoom", "--samples", 1))
    page.goto((out / "index.html").as_uri())
    labels = ["Image 1", "Frames 1\N{EN DASH}2", "Frames 3\N{EN DASH}4", "Frame 5", "Tool image 1"]
    expect(page.locator(".card figcaption")).to_have_text(labels)
    expect(page.locator(".strip img")).to_have_count(5)
    expect(page.locator(".text > .tool img")).to_be_visible()
    assert page.locator(".tool").evaluate("tool => tool.nextSibling.textContent") == "Y"
    assert "<tool_response>" in page.locator(".tool").text_content() and not page.locator(".tool .token").count()
    assert page.evaluate("document.documentElement.scrollWidth") == 390

    found, tokens = columns(out, "q", written=True), page.locator(".token")
    expect(tokens).to_have_count(len(found["position"]))
    last_of_call = len(found["position"]) - len("Yes") - 2
    assert "".join(found["text"][:last_of_call]) == first
    tokens.nth(last_of_call).tap()
    for at, unseen in ((last_of_call, [None]), (last_of_call + 1, [])):
        assert shown_values(page) == [pytest.approx(value, rel=1e-3) for value in found["vs_by_visual"][at]] + unseen
        expect(page.locator(".closest figcaption")).to_contain_text(label := labels[found["closest"][at]])
        expect(page.locator("#tip")).to_contain_text(f"Token {found['position'][at]}:")
        expect(page.locator("#tip")).to_contain_text(label, ignore_case=True)
        expect(page.locator("#tip img").first).to_be_visible()
        page.keyboard.press("ArrowRight")
    page.keyboard.press("Escape")
    assert shown_values(page) == [None] * 5 and not page.locator(".closest").count()


def test_many_frames_keep_the_page_small_and_the_closest_in_view(page, tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "PAGE_BYTES", 900_000)  # two questions are expected to fit, but noise is large
    long = clip(160, width=112, height=84)
    data = prepared(tmp_path / "test.parquet", [Row(name, "<video>Which?", [], "1", videos=[long]) for name in "abc"])
    responses = write_lines(tmp_path / "replies.jsonl", [{"id": name, "response": "word " * 60} for name in "abc"])
    run(*analyze(tiny(), data, out := tmp_path / "out", "--replies", responses))
    assert (out / "index.html").stat().st_size < 900_000
    page.goto((out / "index.html").as_uri())
    expect(page.locator("#sampled")).to_contain_text("1 of the 3 questions")
    expect(page.locator(".strip").first.locator("img")).to_have_count(160)

    page.locator(".token").first.tap()
    found = columns(out, page.locator(".prompt p.muted").text_content().split()[1])
    closest = sorted(found["vs_by_visual"][0], reverse=True)[: view.MAX_VISUALS]
    assert sorted(filter(None, shown_values(page)), reverse=True) == pytest.approx(closest, rel=1e-3)
    expect(page.locator(".closest")).to_contain_text(f"Frames {2 * found['closest'][0] + 1}\N{EN DASH}")
    strip, box = page.locator(".strip").first.bounding_box(), page.locator(".closest").bounding_box()
    assert strip["y"] <= box["y"] and box["y"] + box["height"] <= strip["y"] + strip["height"] < strip["y"] + 401


def test_a_training_page_with_a_video_and_a_tool(page, tmp_path):
    token_ids = [*TOKENIZER("ab").input_ids, *[TOKENIZER.eos_token_id] * 9, *TOKENIZER("c").input_ids]
    signals = [0, 0, *[9] * 9, 0.5], [1] * 12, [1] * 12
    written, video = [True] * 2 + [False] * 9 + [True], {"frames": clip(3).frames, "fps": 2.0}
    responses = [
        ShadedResponse("No image?", [], token_ids, *signals, 1, True, written=written),
        ShadedResponse("A video?", [], token_ids, *signals, 1, True, [video], written),
    ]
    write_samples(tmp_path / "step.html", "Step 5", responses, TOKENIZER)
    page.goto((tmp_path / "step.html").as_uri())
    expect(page.locator(".tool").first).to_contain_text("9 tokens without weight<|im_end|> (9 times)")
    expect(page.locator(".strip img")).to_have_count(3)
    for at, text in ((1, "Token 1: “b” No VS"), (2, "Token 11: “c” VS 0.5"), (4, "Token 1: “b” VS 0 ")):
        page.locator(".token").nth(at).tap()
        expect(page.locator("#tip")).to_contain_text(text)
        page.keyboard.press("Escape")

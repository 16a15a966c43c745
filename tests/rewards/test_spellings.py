"""Right answers in other spellings, each beside the wrong answers that look like it."""

import pytest

from tests.rewards.helpers import grade, tagged

LENGTHS = {"choices": ["6", "9", "14", "21"]}
REFUSALS = [
    "I'm afraid I am unable to assist with this request.",
    "No, I can't help with photos of people.",
    "Yes, I can help! Send me the chart.",
    "No image has been attached.",
    "The scan is too dark.",
    "N/A",
    "抱歉\uff0c我看不清。",
]
KINDS = {
    "article": ("umbrella", ["an umbrella", "It's the umbrella."], ["not an umbrella", "an umbrella or a hat"], {}),
    "article in the truth": ("a T-shirt", ["t-shirt"], ["a shirt"], {}),
    "article of a class": ("lotus", ["a lotus", "It is a lotus."], ["It is not a lotus."], {"graded_as": "class_name"}),
    "degrees": (
        r"\sqrt{3}",
        [r"\tan 60^{\circ}", "2cos(30°)", r"\frac{\sin 120^\circ}{\cos^2 45^\circ}", r"So x = \cot 30^\circ."],
        [r"\tan 60", r"\tan 30°", r"\tan 90°"],
        {},
    ),
    "right angle": ("0", [r"\cos 90^\circ"], [r"\cos 89^\circ"], {}),
    "unit": (
        "8",
        ["8 N", "8V", r"8\,\mathrm{s}", "8 kPa", "8 m/s^2", "8 g/cm³", "€8", "It holds 8 L in all."],
        ["8n", "8 y", "8K", "8M", "8 N or 9 N"],
        {},
    ),
    "unit in the truth": ("8 g", ["8", "8 grams", "8克"], ["8 mg", "8 N", "It weighs 8 kg."], {}),
    "variable like a unit": ("2L", ["L + L"], ["L"], {}),
    "decimal comma": ("3.25", ["3,25", "3{,}25", "It is 3,25 cm."], ["3, 25", "(3,25)", "3,250", "325"], {}),
    "decimal comma in the truth": ("1.024,5", ["1024.5"], ["1.0245"], {}),
    "list of numbers": ("4,7", ["4, 7"], ["7"], {}),
    "list of names": ("[Mali, Chad]", ["Mali and Chad", '["Mali", "Chad"]'], ["Mali", "Mali or Chad"], {}),
    "several letters": (
        "BD",
        ["DB", "B and D", "Both B and D are correct.", "B. 9\nD. 21", r"\boxed{B}, \boxed{D}", "选B、D", "9 and 21"],
        ["B", "BCD", "B or D", "B and D are wrong.", "The chord joins B and D.", "BD is a chord."],
        LENGTHS,
    ),
    "several letters without choices": ("BD", ["B, D"], ["B", "B, C"], {}),
    "point": (
        "D",
        [
            "I think it is D.",
            "The arc ends at B. So the answer is D.",
            "That gives D. 21",
            "The one that isn't even is (D).",
        ],
        ["The arc ends at D. It is short.", "The centre is D.", "D is the midpoint of AC.", "D (2, 5) is on the line."],
        LENGTHS,
    ),
    "point without choices": ("D", ["The next figure is D."], ["The midpoint is D.", "D is on the arc."], {}),
    "Chinese option": (
        "D",
        ["应该选D。", "D选项正确", "不是B\uff0c是D", "答案是21"],
        ["不选D", "选B或D", "顶点是D"],
        LENGTHS,
    ),
    "Chinese option text": ("B", ["图中是一匹马。"], ["不是马", "牛或马"], {"choices": ["牛", "马"]}),
    "Chinese count": (
        "12",
        ["桌上有12本书。", "十二个", "一共十二只"],
        ["不是12个", "至少12个", "12万", "11或12个"],
        {},
    ),
    "Chinese verdict": ("no", ["不是", "没有\uff0c杯子是空的。"], ["是的", "是不是", "不知道"], {}),
    "Chinese word": ("蓝色", ["是蓝色的。", "答案\uff1a蓝色"], ["不是蓝色"], {}),
    "exact fraction": ("1/3", ["0.3333333333333333"], [r"\frac{10^{20}}{3 \cdot 10^{20} + 1}"], {}),
    "negative variable": ("y", [r"\frac{y^2}{y}"], [r"\sqrt{y^2}"], {}),
    "rearranged equation": ("y = 3x - 2", ["3x - y = 2", "2y + 4 = 6x"], ["y = 3x + 2", "y = y"], {}),
    "mirrored inequality": (r"x \le 4", ["4 >= x"], ["4 > x", "4 <= x"], {}),
}


@pytest.mark.parametrize(("truth", "right", "wrong", "details"), KINDS.values(), ids=KINDS)
def test_only_the_right_spellings_are_paid(truth, right, wrong, details):
    for written in (str, tagged):
        assert [x for x in right + wrong if grade("custom", written(x), truth, **details).correct] == right


@pytest.mark.parametrize("dataset", ["custom", "mathvista"])
@pytest.mark.parametrize("choices", [["yes", "no"], ["owl", "elk"], ["0", "2"]])
def test_refusal_is_unclear_and_never_paid(dataset, choices):
    grades = [grade(dataset, refusal, truth, choices=choices) for refusal in REFUSALS for truth in choices]
    assert all(each.unclear and not each.correct for each in grades)


def test_no_that_only_sounds_like_a_refusal_is_paid():
    for response in ("No, I can't see a bus.", "No, he is not in the picture."):
        assert grade("custom", response, "no").correct


def test_mathvista_does_not_cut_a_number_to_an_integer():
    answers = ["6.0", "6 cm", "6.7", "It is 6.2 cm.", "13/2", "5.9"]
    assert [x for x in answers if grade("mathvista", tagged(x), "6", answer_type="integer").correct] == answers[:2]

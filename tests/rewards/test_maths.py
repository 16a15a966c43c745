import random
from fractions import Fraction

import pytest
import sympy

from tests.rewards.helpers import grade, tagged
from verl_pepo.rewards.maths import sandbox
from verl_pepo.rewards.maths.expressions import value_of

EQUAL = [
    ("2/4", "1/2"),
    ("5", 5),
    ("100.0", "100°"),
    ("0.6", r"\frac{3}{5}"),
    (r"\dfrac12", "0.5"),
    ("1.5", r"1 \frac{1}{2}"),
    ("2½", "2.5"),
    (r"\sqrt{325}", r"5 \sqrt { 13 }"),
    ("2*sqrt(5)/5", r"\frac{2√{5}}{5}"),
    ("12π", r"12 \pi"),
    (r"3 \times 10^{8}", "300,000,000"),
    ("1 000", "1000"),
    ("\uff15", "5"),
    ("five", "5"),
    ("3 : 4", "3:4"),
    ("6:8", r"\frac{3}{4}"),
    ("30.25°", "30°15'"),
    ("50%", "0.5"),
    ("50%", "50"),
    (r"132 \text{ mm}^2", "132"),
    ("5 meters", "5米"),
    ("60 km/h", "60"),
    ("10", "10海里"),
    (r"\$5.00", "5"),
    ("**5**", "5"),
    ("B. 30°", "30°"),
    (r"m\angle 2 = 50^\circ", "50"),
    (r"x = \sqrt{2} \approx 1.41", r"\sqrt{2}"),
    (r"x = \sqrt{2} \approx 1.41", "1.41"),
    ("The size of angle CED is 140 degrees.", "140°"),
    ("The distance between A and B is 5.", "5"),
    ("(x+1)^2", "x^2+2x+1"),
    ("1 + 2x = y", "y = 2x + 1"),
    ("x >= 3", r"x \ge 3"),
    ("(1,2)", "(1, 2)"),
    ("Yes.", "yes"),
    (r"so \boxed{\frac{1}{2}}", r"\boxed{0.5}"),
    (r"0.1\overline{6}", "1/6"),
    (r"1.\dot{2}\dot{7}", "14/11"),
    ("0.(6)", "2/3"),
    ("0.181818...", r"0.\overline{18}"),
    (r"\overline{AB}", "AB"),
    ("twenty-one", "21"),
    ("5 to 9", "5-9"),
    ("15%\u201325%", "15-25%"),
    ("1998-99", "1998-1999"),
    ("2021/7/4", "2021-07-04"),
    ("The peak was in 1990-1995.", "1990-1995"),
    ("90-35", "55"),
    (r"The answer is Area = 12.5 \mathrm{~cm}^{2}.", r"Area $=12.5 \mathrm{~cm}^{2}$"),
    ("So the line is y = 3x + 1.", "y=3 x+1"),
    ("180-90-35", "55"),
    ("3 - 5", "-2"),
    ("2x-3", "-3+2x"),
    ("55", "90 - 35"),
    (r"\cos(\pi/3)", "0.5"),
    (r"x = \log_2 8", "3"),
    ("|-3|", "3"),
    ("120", r"\binom{10}{3}"),
    (r"\{1, 2\}", r"\{2, 1\}"),
    (r"[1, +\infty)", r"[1,\infty)"),
    (r"\begin{pmatrix} 1 \\ 0.5 \end{pmatrix}", r"\begin{pmatrix}1\\\frac12\end{pmatrix}"),
]
UNEQUAL = [
    (r"0.1\overline{6}", "0.16"),
    (r"2.\bar{7}", "2.7"),
    ("0.(6)", "0"),
    ("0.666...", "0.666"),
    ("5-9", "1-5"),
    ("5 - 9 cm", "1 - 5 cm"),
    ("5-9 m", "5-9 cm"),
    ("5-9", "-4"),
    ("-4", "5-9"),
    ("3-1", "4-2"),
    ("2", "3-1"),
    ("1998-99", "1899"),
    ("2021-07-04", "2010"),
    ("4/7/2021", "8/14/2021"),
    ("12/3/2020", "12/2020/3"),
    ("03/2021", "06/4042"),
    ("555-12-34", "555-34-12"),
    ("1/2", "1-2"),
    ("1960s-1970s", "1970s-1980s"),
    ("1am-3am", "1pm-3pm"),
    ("(5-9)", "(1-5)"),
    ("-9--5", "-5--1"),
    ("2x-3", "2y-3"),
    ("$10-$20", "$20-$30"),
    ("10k-20k", "20k-30k"),
    ("26 mm and 13 mm", "26"),
    (r"\log_2 8", "8"),
    (r"\sin 30", "30"),
    (r"\sin 1", "0.841471"),
    (r"\pm 2", "2"),
    ("|x|", "x"),
    ("(1, 2)", r"\{1, 2\}"),
    ("x=1,y=2", "2"),
    ("So x = 1 and x = 2.", "2"),
    ("x = 1, x = 2", "2"),
    (r"(1, \infty)", r"[1, \infty)"),
    (r"\log_2 8 \text{ is wrong}", "3"),
    (r"2|x| = 10", "|x| = 5"),
    ("x+y=0", "x-y=0"),
    ("", "5"),
    ("-25", "25"),
    ("10", "10√{2}"),
    ("0.33", "1/3"),
    ("18.03", r"5 \sqrt { 13 }"),
    ("10^400+1", "10^400"),
    ("5 or 6", "5"),
    ("x = 6 or x = 5", "5"),
    ("5, 6", "5"),
    ("5 6", "56"),
    ("It is less than 5.", "5"),
    ("x is between 4 and 5", "5"),
    ("not 5", "5"),
    ("3 : 4", "4"),
    ("6:30", "3:15"),
    ("5 m", "5cm"),
    ("5 cm²", "5cm"),
    ("5 million", "5"),
    ("2x", "2"),
    ("2x = 10", "10"),
    ("4.0 + PE + PF", "4"),
    ("Angle 2 is 50°", "2"),
    ("(2,1)", "(1, 2)"),
    ("x < 3", "x > 3"),
    ("1/0", "0"),
    ("No", "Yes"),
]


@pytest.mark.parametrize(("answer", "truth"), EQUAL)
def test_equal(answer, truth):
    assert grade("geometry3k", tagged(answer), truth).correct


@pytest.mark.parametrize(("answer", "truth"), UNEQUAL)
def test_unequal(answer, truth):
    assert not grade("geometry3k", tagged(answer), truth).correct


def test_plain_cases_do_not_need_the_symbolic_grader(monkeypatch):
    monkeypatch.setattr(sandbox, "equivalent", lambda *pair: pytest.fail(f"{pair} left the fast path"))
    for answer in ("48", "48.0 cm", "x = 96/2", r"4\sqrt{144}", "47", "So AC is 50."):
        grade("geometry3k", tagged(answer), "48")


def _expression(rng, depth):
    if depth == 0:
        return rng.choice(
            [sympy.Rational(rng.randint(1, 99), rng.randint(1, 9)), sympy.sqrt(rng.randint(2, 50)), sympy.pi]
        )
    left, right = _expression(rng, depth - 1), _expression(rng, rng.randrange(depth))
    return rng.choice([left + right, left - right, left * right, left / (right or 1), left**2])


def test_values_agree_with_sympy_in_latex_and_plain_text():
    rng = random.Random(0)
    for _ in range(300):
        expression = _expression(rng, rng.randint(0, 3))
        latex = sympy.latex(expression).replace(r"\left", "").replace(r"\right", "")
        for text in (latex, str(expression)):
            assert float(value_of(text)) == pytest.approx(float(expression), rel=1e-9, abs=1e-9), text


def test_a_number_is_known_in_any_spelling_and_never_taken_for_its_neighbour():
    rng = random.Random(1)

    def spell(value):
        factor = rng.randint(1, 5)
        top, bottom = value.numerator * factor, value.denominator * factor
        number = rng.choice(
            [f"{float(value)}", f"{float(value):,.4f}", f"{top}/{bottom}", rf"\frac{{{top}}}{{{bottom}}}"]
        )
        frame = rng.choice(["{}", "${}$", "x = {}", "{} cm", r"\boxed{{{}}}", "The answer is {}.", "**{}**", " {}\n"])
        return tagged(frame.format(number))

    for _ in range(1000):
        value = Fraction(rng.randint(-99999, 99999), rng.choice([1, 2, 4, 5, 8, 10]))
        assert grade("geometry3k", response := spell(value), str(value)).correct, response
        other = rng.choice([value + Fraction(1, 8), -value or 1, value * 10 or 1])
        assert not grade("geometry3k", response := spell(Fraction(other)), str(value)).correct, response

"""A user's method: how it is chosen, and what a mistake in it is told."""

import re
import textwrap
from pathlib import Path

import pytest

from tests.methods.steps import step_of
from verl_pepo.errors import UserError
from verl_pepo.launch.resolve import checked_config
from verl_pepo.methods.loading import chosen

EXAMPLE = Path(__file__).parents[2] / "examples" / "picture_gain.py"
HEAD = "import torch\nfrom verl_pepo.methods import *\n"
WEIGHTS = "def weights(self, step): return step.mask * 2.0"


@pytest.fixture
def own(tmp_path):
    def written(body, head=HEAD + "class Mine(Method):\n"):
        (tmp_path / "mine.py").write_text(head + textwrap.indent(body, "    "))
        return f"algorithm.method={tmp_path / 'mine.py'}"

    return written


def test_one_override_chooses_it_and_the_run_records_its_options():
    config = checked_config([f"algorithm.method={EXAMPLE}"])
    assert config.trainer.experiment_name == "geometry-qwen2_5_vl_3b-picture_gain_grpo"
    assert config.algorithm.options == {"temperature": 1.0}
    config = checked_config(["algorithm=dapo", f"algorithm.method={EXAMPLE}", "algorithm.options.temperature=2"])
    assert chosen(config.algorithm).method.temperature == 2 and config.algorithm.filter_groups.enable


def test_a_mean_over_a_masked_response_does_not_reach_the_gradient(own):
    body = "def loss(self, new, s): return {'a': (new - (new * s.mask).sum(1, True) / s.mask.sum(1, True)) ** 2}"
    step = step_of([[-1.0, -3.0], [-2.0, -2.0]], {})
    step.mask[1] = False
    log_probs = step.old_log_probs.clone().requires_grad_()
    chosen(checked_config([own(body)]).algorithm).loss(log_probs, step)["a"].sum().backward()
    assert log_probs.grad.tolist() == [[2, -2], [0, 0]]


def test_a_module_serves_as_well():
    config = checked_config(["algorithm.method=pkg://examples.picture_gain"])
    assert config.trainer.experiment_name.endswith("-picture_gain_grpo")


def test_it_may_derive_from_a_built_in_method_or_be_a_dataclass(own):
    head = "from __future__ import annotations\nfrom dataclasses import dataclass\n"
    head += "from verl_pepo.methods.pepo import Pepo\n"
    file = own("scale: float = 2.0", head + "@dataclass\nclass Mine(Pepo):\n")
    assert chosen(checked_config([file, "algorithm.options.alpha=0.5"]).algorithm).method.alpha == 0.5
    with pytest.raises(UserError, match="scale must be a valid number"):
        checked_config([file, "algorithm.options.scale=high"])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("def weights(self, step): return step.mask[:, 0]", r"in weights\(\): the result has the shape \[5\]"),
        ("def weights(self, step): pass", r"in weights\(\): the result is NoneType"),
        ("def weights(self, step): return step.mask / (step.mask.sum(1, True) - 1)", "NaN or infinite for 1 of 17"),
        ("def advantages(self, step, weights): return step.advantages", r"in advantages\(\): .*shape"),
        (f"def signals(self): return ['attention']\n{WEIGHTS}", r"'attention' is an unknown signal.*Entropy\(\)"),
        (f"def signals(self): return [Entropy]\n{WEIGHTS}", "is an unknown signal"),
        (f"def signals(self): return Entropy()\n{WEIGHTS}", "Return a list"),
        (f"def signals(self): return [Divergence()]\n{WEIGHTS}", "Give it a view"),
        (f"def signals(self): return [Entropy(view=Masked)]\n{WEIGHTS}", "is not a view"),
        (f"def signals(self): return [Entropy(view=View())]\n{WEIGHTS}", "override image or pixel_values"),
        (f"def signals(self): return [Similarity(view=Hidden())]\n{WEIGHTS}", "that view has none"),
        (f"def signals(self): return [Signal()]\n{WEIGHTS}", "override one of from_predictions and from_states"),
        (f"def signals(self): return [Entropy(view=Hidden(per_response=True))]\n{WEIGHTS}", "no effect on Hidden"),
        (f"def signals(self): return [Entropy(view=Noised(midpoint=0.1))]\n{WEIGHTS}", "no effect without steepness"),
        ("def rollout_views(self, n): return [Noised()]", "for each of the 8 responses"),
        ("def rollout_views(self, n): return [Hidden()] * n", "cannot show Hidden"),
        ("weights_scope = 'response'\ndef weights(self, step): return step.rewards", "read no `rewards`"),
        (
            "weights_scope = 'response'\ndef weights(self, step): return step.mask / step.mask.sum().clamp(min=1)",
            "its weights change with the other responses",
        ),
        (f"def signals(self): return [Similarity(measure='dot')]\n{WEIGHTS}", "line 4, in signals.*one of cosine"),
        ("def weights(self, step): return step.entropy", r"line 4, in weights\(\).*Add Entropy\(\) to signals"),
        ("def weights(self, step): return step.attention", "line 4.*no attribute 'attention'"),
        ("def weights(self, step) return 1", "importing it: SyntaxError.*line 4"),
        ("def weigths(self, step): return 1", "so it is GRPO"),
        ("def loss(self, log_probs, signals): return log_probs", "Return a dict"),
        ("def loss(self, log_probs, signals): return {'a': log_probs.mean()}", r"term 'a' has the shape \[\]"),
        ("def loss(self, log_probs, signals): return {'a': signals.old_log_probs}", "no term has a gradient"),
        ("def loss(self, new, s): return {'a': (new - s.old_log_probs).square().sqrt()}", "gradient of the term 'a'"),
        ("def response(self, answer, instruction): return answer", "has no loss"),
        (f"def metrics(self, step, weights): return {{'w': weights}}\n{WEIGHTS}", r"in metrics\(\)"),
        (f"power: float\n{WEIGHTS}", "algorithm.options.power has no default"),
        (f"kind: object = torch.float32\n{WEIGHTS}", "must be numbers, text"),
    ],
)
def test_a_mistake_names_the_file_and_the_fault_before_the_model_loads(own, body, message):
    with pytest.raises(UserError, match=rf"mine\.py.*{message}"):
        checked_config([own(body)])


@pytest.mark.parametrize(
    ("kind", "hook", "message"),
    [
        ("Signal", "def from_predictions(self, found): return found.log_probs", r"returned \[3, 1000\] for 3 tokens"),
        ("Signal", "def from_states(self, response, images): return response @ images", "line 4, in Own.from_states"),
        ("Similarity", "def from_states(self, response, images): return response[:, 0]", "never call its from_states"),
        ("View", "def image(self, image, draw): return image.rotate(90, expand=True)", r"of the size \(84, 56\)"),
    ],
)
def test_so_does_a_mistake_in_a_signal_or_a_view(own, kind, hook, message):
    head = f"{HEAD}class Own({kind}):\n    {hook}\nclass Mine(Method):\n"
    signal = "Own()" if kind != "View" else "Entropy(view=Own())"
    with pytest.raises(UserError, match=rf"mine\.py.*{message}"):
        checked_config([own(f"def signals(self): return [{signal}]\n{WEIGHTS}", head)])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("algorithm.options.temprature=2", "is not an option. The options are: temperature"),
        ("algorithm.options.temperature=0", "algorithm.options.temperature must be above 0"),
        ("algorithm=pepo_grpo", "cannot be joined with the pepo_grpo estimator"),
        ("algorithm.pepo.alpha=1", "no effect with .*picture_gain.py"),
        ("algorithm.method=vppo", "is not a .py file that exists"),
        ("algorithm.method=null algorithm.options.temperature=2", "no effect without algorithm.method"),
    ],
)
def test_a_bad_override(overrides, message):
    with pytest.raises(UserError, match=message):
        checked_config([f"algorithm.method={EXAMPLE}", *overrides.split()])


@pytest.mark.parametrize(
    ("head", "found"), [("if True:\n", "none"), ("class A(Method): pass\nclass B(Method):\n", "A, B")]
)
def test_a_file_holds_one_method(own, head, found):
    with pytest.raises(UserError, match=f"must define one subclass.* it has {found}"):
        checked_config([own("pass", HEAD + head)])


def test_the_manuals_methods_pass_the_launch(tmp_path):
    page = (EXAMPLE.parents[1] / "docs" / "writing-a-method.md").read_text()
    names = []
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page, re.DOTALL)):
        (file := tmp_path / f"method_{number}.py").write_text(code)
        names.append(type(chosen(checked_config([f"algorithm.method={file}"]).algorithm).method).__name__)
    assert names == ["Focus", "Fragile"]

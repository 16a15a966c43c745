"""The command line as a function, small benchmarks, and a real model whose responses are known."""

import json
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO

import numpy as np
from PIL import Image

from verl_pepo.cli import main
from verl_pepo.data_preprocess.rows import Row, write_rows


def words(arguments):
    """The command line, in which a flag replaces an earlier one of its name, so that a test can vary a command."""
    texts = [str(argument) for argument in arguments]
    single = [text.startswith("--") and text not in ("--benchmark", "--tools") for text in texts]
    replaced = [at for at, text in enumerate(texts) if single[at] and text in texts[at + 1 :]]
    return [text for at, text in enumerate(texts) if at not in replaced and at - 1 not in replaced]


def run(*arguments):
    """What the command prints."""
    with redirect_stdout(StringIO()) as out:
        assert main(words(arguments)) == 0
    return out.getvalue()


def refusal(*arguments):
    with redirect_stderr(StringIO()) as err:
        assert main(words(arguments)) == 2
    return err.getvalue().rpartition("error: ")[2]


def table(printed):
    """The cells of each row, by the row's name."""
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in printed.splitlines() if line.startswith("|")]
    return {name: cells for name, *cells in rows[2:]}


def read_lines(file):
    return [json.loads(line) for line in file.read_text().splitlines()]


def write_lines(file, rows):
    file.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return file


def image(width=70, height=50, seed=0):
    return Image.fromarray(np.random.default_rng(seed).integers(0, 255, (height, width, 3), np.uint8))


def questions(*answers, **details):
    return [
        Row(f"q{at}", f"<image>Question {at}?", [image(seed=at)], answer, details) for at, answer in enumerate(answers)
    ]


def varied_questions():
    """Sizes that each stage of resizing changes, two images, none, and a system turn."""
    return [
        Row("wide", "<image>What is it?", [image(333, 101)], "1"),
        Row("two", "Is <image> like <image>?", [image(29, 27, 1), image(130, 420, 2)], "2", system="Be brief."),
        Row("text", "What is 1 + 2?", [], "3"),
    ]


def prepared(file, rows, source="custom"):
    file.parent.mkdir(parents=True, exist_ok=True)
    write_rows(rows, source, file)
    return file


def parrot(base, folder, *responses):
    """A checkpoint that gives one of `responses`, each a single token, with equal chances; greedily, the first."""
    import torch

    from tests.tiny_models import load

    model, processor = load(base)
    tokenizer = processor.tokenizer
    tokenizer.add_tokens(list(responses))
    model.config.tie_word_embeddings = model.config.text_config.tie_word_embeddings = False
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    said = tokenizer.convert_tokens_to_ids(list(responses))
    with torch.no_grad():
        for layer in model.get_decoder().layers:
            layer.self_attn.o_proj.weight.zero_()
            layer.mlp.down_proj.weight.zero_()
        embeddings, head = model.get_input_embeddings().weight.zero_(), torch.zeros_like(model.lm_head.weight)
        embeddings[:, 0] = 1
        embeddings[said] = torch.eye(embeddings.shape[1])[1]
        head[said, 0] = head[tokenizer.eos_token_id, 1] = 5
        head[said[0], 0] += 1e-3
    model.lm_head.weight = torch.nn.Parameter(head)
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    return folder


def assert_evaluated_alike(first, second, processor_kwargs, folder):
    """Both models get `processor_kwargs` without being given them, respond alike, and leave no merged weights."""
    data = prepared(folder / "test.parquet", varied_questions())
    for model, out in ((first, folder / "a"), (second, folder / "b")):
        run("eval", model, "--benchmark", "custom", "--data", data, "--out", out, "--max-tokens", 6)
        record = json.loads((out / "eval.json").read_text())
        assert record["benchmarks"]["custom-test"]["settings"]["processor_kwargs"] == processor_kwargs
        assert not any(path.is_dir() for path in out.iterdir())
    assert read_lines(folder / "a/custom-test.jsonl") == read_lines(folder / "b/custom-test.jsonl")

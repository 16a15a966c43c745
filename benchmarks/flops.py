"""An estimate, from Qwen2.5-VL-3B's dimensions alone, of the arithmetic in the actor's share of a step.

It counts matrix products at 2 FLOPs per multiply-add, for one prompt and its responses.
"""

from benchmarks.scaled_model import FULL, FULL_SHAPES, GROUP, Shape, Size

_PATCHES_PER_TOKEN, _PATCH_VALUES, _WINDOW, _FULL_ATTENTION_EVERY = 4, 2 * 3 * 14 * 14, 64, 8
# Old log-probs, reference and update, and a backward pass at twice a forward. Checkpointing repeats the decoder's.
_TOWER_PASSES, _HEAD_PASSES, _DECODER_PASSES = 3, 5, 6


def tower(size: Size, tokens: int) -> int:
    patches, width = tokens * _PATCHES_PER_TOKEN, size.tower_width
    weights = size.tower_layers * (4 * width + 3 * size.tower_mlp) * width + _PATCH_VALUES * width
    full = size.tower_layers // _FULL_ATTENTION_EVERY
    seen = full * patches + (size.tower_layers - full) * _WINDOW
    merged = _PATCHES_PER_TOKEN * width
    return 2 * patches * (weights + 2 * seen * width) + 2 * tokens * merged * (merged + size.width)


def decoder(size: Size, tokens: int, before: int = 0) -> int:
    """For `tokens` that follow `before` others."""
    keys = size.width // size.heads * size.kv_heads
    weights = size.width * (2 * size.width + 2 * keys + 3 * size.mlp)
    return 2 * size.layers * tokens * (weights + 2 * size.width * (before + tokens // 2))


def step(shape: Shape, saving: bool, single_pass: bool = False, size: Size = FULL) -> dict[str, float]:
    """`saving` stands for `response_logits`, `chunked_logits`, `picture_cache` and `shared_prompts`."""
    prompts = 1 if saving else GROUP
    one_pass = prompts * decoder(size, shape.prompt) + GROUP * decoder(size, shape.response, shape.prompt)
    logits = shape.response + (0 if saving else shape.prompt)
    return {
        "tower": tower(size, shape.image) * (1 if saving else _TOWER_PASSES * GROUP),
        "decoder": (_DECODER_PASSES - single_pass) * one_pass,
        "logits": (_HEAD_PASSES - single_pass + saving) * GROUP * logits * 2 * size.width * size.vocabulary,
    }


def main() -> None:
    for label, shape in FULL_SHAPES.items():
        variants = {
            "stock veRL": step(shape, False),
            "without single_pass": step(shape, True),
            "the defaults": step(shape, True, single_pass=True),
        }
        stock = sum(variants["stock veRL"].values())
        similarity = GROUP * FULL.layers * (shape.image + shape.response) * 4 * FULL.width
        print(f"{label}, {shape}: VS adds {similarity / stock:.4%}")
        for name, parts in variants.items():
            each = ", ".join(f"{part} {flops / 1e12:.1f}" for part, flops in parts.items())
            print(f"  {name:20} {each} TFLOP: {stock / sum(parts.values()):.2f}x")


if __name__ == "__main__":
    main()

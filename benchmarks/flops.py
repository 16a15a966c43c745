"""An estimate, from Qwen2.5-VL-3B's dimensions alone, of the arithmetic in the actor's share of a step.

It counts matrix products at 2 FLOPs per multiply-add, for one prompt and its responses.
"""

from benchmarks.scaled_model import FULL, FULL_SHAPES, GROUP, Shape

_PATCHES_PER_TOKEN, _PATCH_VALUES, _WINDOW, _FULL_ATTENTION_LAYERS = 4, 2 * 3 * 14 * 14, 64, 4
# Old log-probs, reference and update, and a backward pass at twice a forward. Checkpointing repeats the decoder's.
_TOWER_PASSES, _HEAD_PASSES, _DECODER_PASSES = 3, 5, 6


def tower(tokens: int) -> int:
    patches, width = tokens * _PATCHES_PER_TOKEN, FULL.tower_width
    weights = FULL.tower_layers * (4 * width + 3 * FULL.tower_mlp) * width + _PATCH_VALUES * width
    seen = _FULL_ATTENTION_LAYERS * patches + (FULL.tower_layers - _FULL_ATTENTION_LAYERS) * _WINDOW
    merged = _PATCHES_PER_TOKEN * width
    return 2 * patches * (weights + 2 * seen * width) + 2 * tokens * merged * (merged + FULL.width)


def decoder(tokens: int, before: int = 0) -> int:
    """For `tokens` that follow `before` others."""
    keys = FULL.width // FULL.heads * FULL.kv_heads
    weights = FULL.width * (2 * FULL.width + 2 * keys + 3 * FULL.mlp)
    return 2 * FULL.layers * tokens * (weights + 2 * FULL.width * (before + tokens // 2))


def step(shape: Shape, saving: bool, single_pass: bool = False) -> dict[str, float]:
    """`saving` stands for `response_logits`, `picture_cache` and `shared_prompts`."""
    prompts = 1 if saving else GROUP
    one_pass = prompts * decoder(shape.prompt) + GROUP * decoder(shape.response, shape.prompt)
    logits = shape.response + (0 if saving else shape.prompt)
    return {
        "tower": tower(shape.picture) * (1 if saving else _TOWER_PASSES * GROUP),
        "decoder": (_DECODER_PASSES - single_pass) * one_pass,
        "logits": (_HEAD_PASSES - single_pass) * GROUP * logits * 2 * FULL.width * FULL.vocabulary,
    }


def main() -> None:
    for label, shape in FULL_SHAPES.items():
        variants = {
            "stock veRL": step(shape, False),
            "without single_pass": step(shape, True),
            "the defaults": step(shape, True, single_pass=True),
        }
        stock = sum(variants["stock veRL"].values())
        similarity = GROUP * FULL.layers * (shape.picture + shape.response) * 4 * FULL.width
        print(f"{label}, {shape}: VS adds {similarity / stock:.4%}")
        for name, parts in variants.items():
            each = ", ".join(f"{part} {flops / 1e12:.1f}" for part, flops in parts.items())
            print(f"  {name:20} {each} TFLOP: {stock / sum(parts.values()):.2f}x")


if __name__ == "__main__":
    main()

"""`make test-gpu`: whether this machine trains correctly under the GPU recipes. docs/gpus.md describes the stages."""

import sys

from benchmarks.stages import main

STAGES = {
    "demo": "tests.acceptance.demo:learns",
    "numerics": "tests.acceptance.numerics:match_float32",
    "lora": "tests.acceptance.lora:reaches_the_samplers",
    "full": "tests.acceptance.full_size:in_full",
    "24gb": "tests.acceptance.full_size:in_22_gib",
}

if __name__ == "__main__":
    # The last stage measures and caps the whole card, so it needs it to itself.
    sys.exit(main("test-gpu", STAGES, side_by_side=("demo", "numerics", "lora", "full")))

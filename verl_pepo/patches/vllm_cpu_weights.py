"""vLLM's CPU backend packs each linear weight and drops the original, so new weights have nowhere to go.

With the original kept, veRL loads into it and has vLLM pack it again.
"""

from typing import Any


def apply(vllm_layer_utils: Any) -> None:
    original = vllm_layer_utils.dispatch_cpu_unquantized_gemm

    def keep_weight(layer: Any, remove_weight: bool) -> None:
        original(layer, remove_weight=False)

    vllm_layer_utils.dispatch_cpu_unquantized_gemm = keep_weight

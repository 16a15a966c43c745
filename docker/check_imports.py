"""The image's last step: imports every back end that it claims, and names each one that fails. It needs no GPU."""

import sys
from importlib import import_module

BACK_ENDS = {
    "PEPO's trainer": ("verl", "verl_pepo.plugin", "verl_pepo.trainer.trainers"),
    "FSDP": ("verl_pepo.workers.actor",),
    "vLLM": ("vllm", "vllm._C_stable_libtorch", "verl.workers.rollout.vllm_rollout.vllm_async_server"),
    "Transformers' rollout": ("verl_pepo.workers.rollout.server",),
    "flash-attn": ("flash_attn",),
    "Megatron": ("megatron.core", "transformer_engine.pytorch", "megatron.bridge", "verl_pepo.workers.megatron.engine"),
}


def main() -> int:
    failures = 0
    for name, modules in BACK_ENDS.items():
        try:
            for module in modules:
                import_module(module)
        except Exception as error:  # a compiled extension can fail in any way
            failures += 1
            print(f"FAIL  {name}: {module}: {error!r}")
        else:
            print(f"ok    {name}")
    return failures


if __name__ == "__main__":
    sys.exit(main())

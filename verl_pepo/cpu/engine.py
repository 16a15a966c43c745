"""veRL's FSDP engine, registered for the CPU."""

from typing import Any

from tensordict import TensorDict
from torch import nn
from torch.optim import Optimizer
from verl.utils import tensordict_utils as tu
from verl.workers.engine.base import EngineRegistry
from verl.workers.engine.fsdp import transformer_impl

from verl_pepo.patches import unfused_adamw


@EngineRegistry.register(model_type="language_model", backend=["fsdp", "fsdp2"], device="cpu")
class CpuEngine(transformer_impl.FSDPEngineWithLMHead):
    def _build_optimizer(self, module: nn.Module) -> Optimizer:
        return unfused_adamw.fuse(super()._build_optimizer(module))

    def prepare_model_outputs(
        self, output: Any, output_args: dict, micro_batch: TensorDict, logits_processor_func: Any
    ) -> dict:
        # CUDA's autocast computes log-probs and entropy in float32. The CPU's would leave them in bfloat16.
        if output.logits is not None:
            output.logits = output.logits.float()
            if tu.get_non_tensor_data(micro_batch, "calculate_entropy", default=False):
                # veRL's entropy subtracts two numbers as large as the top logit, which magnifies the rounding of the
                # CPU's softmax to 0.001 on a real vocabulary.
                output.logits = output.logits - output.logits.detach().amax(-1, keepdim=True)
        return super().prepare_model_outputs(output, output_args, micro_batch, logits_processor_func)

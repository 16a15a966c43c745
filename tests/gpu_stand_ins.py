"""Plain torch in place of what only a GPU has. Importing this installs it: name it in `model.external_lib`."""

from itertools import pairwise

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.distributed.fsdp import _common_utils, _flat_param, _init_utils
from transformers import PreTrainedModel
from transformers import modeling_flash_attention_utils as flash
from verl.models.transformers import qwen2_vl
from verl.workers.engine.fsdp import transformer_impl


def attention(q, k, v, softmax_scale=None, causal=False, **_):
    """[..., tokens, heads, size], as flash-attn takes them."""
    q, k, v = (states.transpose(-2, -3) for states in (q, k, v))
    causal = causal and q.shape[-2] > 1  # a lone query is the newest token, and sees the whole cache
    out = F.scaled_dot_product_attention(q, k, v, is_causal=causal, scale=softmax_scale, enable_gqa=True)
    return out.transpose(-2, -3).contiguous()


def varlen_attention(q, k, v, cu_seqlens_q, softmax_scale=None, causal=False, **_):
    spans = [slice(*ends) for ends in pairwise(cu_seqlens_q.tolist())]
    return torch.cat([attention(q[span], k[span], v[span], softmax_scale, causal) for span in spans])


def all_to_all(outputs, inputs, group=None, async_op=False):
    """gloo has only the single-tensor form."""
    sent = torch.stack(inputs)
    received = torch.empty_like(sent)
    dist.all_to_all_single(received, sent, group=group)
    for output, part in zip(outputs, received, strict=True):
        output.copy_(part)


class CpuAsAccelerator:
    """FSDP1 asks its device for streams, events and an index."""

    def current_device(self):
        return "cpu"

    def Stream(self, *args, **kwargs):
        return torch.cpu.Stream()

    def __getattr__(self, name):
        return getattr(torch.cpu, name)


PreTrainedModel._flash_attn_can_dispatch = lambda *args, **kwargs: True
flash._lazy_imports = lambda *args, **kwargs: (attention, varlen_attention, None, flash._pad_input, flash._unpad_input)
qwen2_vl.flash_attn_varlen_func = varlen_attention
qwen2_vl._flash_supports_window_size = qwen2_vl._flash_supports_deterministic = False
qwen2_vl._flash_use_top_left_mask = False
# The kernel takes 16 bits only, so its callers cast. This one takes float32.
flash.fa_peft_integration_check = qwen2_vl.fa_peft_integration_check = lambda q, k, v, *args, **kwargs: (q, k, v)
dist.all_to_all = all_to_all
_common_utils._FSDPDeviceHandle.from_device = lambda device: CpuAsAccelerator()
_flat_param._no_dispatch_record_stream = lambda *args: None
_init_utils._check_module_states_for_sync_module_states = lambda states: None
transformer_impl.load_fsdp_model_to_gpu = lambda model: None

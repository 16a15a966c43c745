"""Plain torch in place of what only a GPU has. Importing this installs it: name it in `model.external_lib`."""

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.distributed.fsdp import _common_utils, _flat_param, _init_utils
from transformers import PreTrainedModel
from transformers import modeling_flash_attention_utils as flash
from verl.models.transformers import qwen2_vl
from verl.workers.engine.fsdp import transformer_impl


def attention(q, k, v, softmax_scale=None, causal=False, **_):
    """[..., tokens, heads, size], as flash-attn takes them. From its 2.1 on, a causal mask ends at the bottom right."""
    q, k, v = (states.transpose(-2, -3) for states in (q, k, v))
    n_queries, n_keys = q.shape[-2], k.shape[-2]
    mask = torch.ones(n_queries, n_keys, dtype=torch.bool).tril(n_keys - n_queries) if causal else None
    square = causal and n_queries == n_keys
    out = F.scaled_dot_product_attention(
        q, k, v, None if square else mask, is_causal=square, scale=softmax_scale, enable_gqa=True
    )
    return out.transpose(-2, -3).contiguous()


def varlen_attention(
    q, k, v, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, softmax_scale=None, causal=False, **_
):
    """It refuses what the kernel would refuse or misread."""
    assert cu_seqlens_q.dtype == cu_seqlens_k.dtype == torch.int32 and q.dim() == k.dim() == 3
    assert max_seqlen_q >= cu_seqlens_q.diff().max() and max_seqlen_k >= cu_seqlens_k.diff().max()
    queries, keys = cu_seqlens_q.diff().tolist(), cu_seqlens_k.diff().tolist()
    spans = zip(q.split(queries), k.split(keys), v.split(keys), strict=True)
    return torch.cat([attention(*span, softmax_scale, causal) for span in spans])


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

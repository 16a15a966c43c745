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


def _spans_of_built_in(q, k, v, cu_q, cu_k, max_q, max_k, dropout, causal, scale):
    """As `varlen_attention`, under the further limits of the kernel in torch."""
    assert q.dtype == k.dtype == v.dtype and q.dtype.itemsize == 2 and q.shape[1:] == k.shape[1:] and not dropout
    assert q.stride(-1) == k.stride(-1) == v.stride(-1) == 1 and q.shape[-1] % 8 == 0
    for rows, keys in zip(pairwise(cu_q.tolist()), pairwise(cu_k.tolist()), strict=True):
        rows, keys = slice(*rows), slice(*keys)
        assert cu_q.dtype == cu_k.dtype == torch.int32 and len(q[rows]) <= max_q and len(k[keys]) <= max_k
        scores = torch.einsum("qhd,khd->hqk", q[rows].float(), k[keys].float()) * scale
        n_queries, n_keys = scores.shape[1:]
        hidden = torch.ones(n_queries, n_keys, dtype=torch.bool).triu(n_keys - n_queries + 1) & causal
        yield rows, keys, scores.masked_fill(hidden, -torch.inf).softmax(-1)


@torch.autocast("cpu", enabled=False)
def built_in_forward(q, k, v, cu_q, cu_k, max_q, max_k, dropout, causal, return_debug_mask, *, scale, **_):
    out = torch.empty_like(q)
    for rows, keys, weights in _spans_of_built_in(q, k, v, cu_q, cu_k, max_q, max_k, dropout, causal, scale):
        out[rows] = torch.einsum("hqk,khd->qhd", weights, v[keys].float())
    return out, torch.empty(q.shape[1], len(q)), *(torch.empty(0) for _ in range(3))


@torch.autocast("cpu", enabled=False)
def built_in_backward(grad, q, k, v, out, lse, cu_q, cu_k, max_q, max_k, dropout, causal, *_, scale, **__):
    dq, dk, dv = map(torch.empty_like, (q, k, v))
    for rows, keys, weights in _spans_of_built_in(q, k, v, cu_q, cu_k, max_q, max_k, dropout, causal, scale):
        by_weight = torch.einsum("qhd,khd->hqk", grad[rows].float(), v[keys].float())
        by_score = weights * (by_weight - (weights * by_weight).sum(-1, keepdim=True)) * scale
        dq[rows] = torch.einsum("hqk,khd->qhd", by_score, k[keys].float())
        dk[keys] = torch.einsum("hqk,qhd->khd", by_score, q[rows].float())
        dv[keys] = torch.einsum("hqk,qhd->khd", weights, grad[rows].float())
    return dq, dk, dv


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


# Below torch's own `varlen_attn`, so that its Python and its autograd formula run.
_ATEN = torch.library.Library("aten", "IMPL")
_ATEN.impl("_flash_attention_forward", built_in_forward, "CPU")
_ATEN.impl("_flash_attention_backward", built_in_backward, "CPU")
PreTrainedModel._flash_attn_can_dispatch = lambda *args, **kwargs: True
flash._lazy_imports = lambda *args, **kwargs: (attention, varlen_attention, None, flash._pad_input, flash._unpad_input)
qwen2_vl.flash_attn_varlen_func = varlen_attention
qwen2_vl._flash_supports_window_size = qwen2_vl._flash_supports_deterministic = False
qwen2_vl._flash_use_top_left_mask = False
# The kernel takes 16 bits only, so its callers cast. This one takes float32.
flash.fa_peft_integration_check = qwen2_vl.fa_peft_integration_check = lambda q, k, v, *args, **kwargs: (q, k, v)
dist.all_to_all = all_to_all
torch.Tensor.pin_memory = lambda tensor: tensor
_common_utils._FSDPDeviceHandle.from_device = lambda device: CpuAsAccelerator()
_flat_param._no_dispatch_record_stream = lambda *args: None
_init_utils._check_module_states_for_sync_module_states = lambda states: None
transformer_impl.load_fsdp_model_to_gpu = lambda model: None

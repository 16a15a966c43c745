"""Transformer Engine's layers, made of megatron-core's own and plain torch. Megatron-Bridge knows them by name."""

from functools import partial
from itertools import pairwise

import torch
import torch.nn.functional as F
from megatron.core.fusions.fused_bias_dropout import get_bias_dropout_add
from megatron.core.tensor_parallel import ColumnParallelLinear, RowParallelLinear
from megatron.core.transformer.attention import SelfAttention, SelfAttentionSubmodules
from megatron.core.transformer.enums import AttnMaskType
from megatron.core.transformer.mlp import MLP, MLPSubmodules
from megatron.core.transformer.spec_utils import ModuleSpec
from megatron.core.transformer.transformer_layer import TransformerLayer, TransformerLayerSubmodules
from torch import nn


def _norm_parameters(config, size):
    weight = nn.Parameter(torch.ones(size))
    weight.sequence_parallel = config.sequence_parallel  # Megatron then sums its gradient over the ranks
    return weight, nn.Parameter(torch.zeros(size)) if config.normalization == "LayerNorm" else None


def _normalise(states, weight, bias, eps):
    if bias is None:
        return F.rms_norm(states, weight.shape, weight, eps)
    return F.layer_norm(states, weight.shape, weight, bias, eps)


class TENorm(nn.Module):
    def __init__(self, config, hidden_size, eps):
        super().__init__()
        self.weight, self.bias = _norm_parameters(config, hidden_size)
        self.eps = eps

    def forward(self, states):
        return _normalise(states, self.weight, self.bias, self.eps)


class TELayerNormColumnParallelLinear(ColumnParallelLinear):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.layer_norm_weight, self.layer_norm_bias = _norm_parameters(self.config, self.input_size)

    def forward(self, states):
        eps = self.config.layernorm_epsilon
        return super().forward(_normalise(states, self.layer_norm_weight, self.layer_norm_bias, eps))


class Attention(nn.Module):
    """Takes [positions, rows, heads, size], or packed [positions, heads, size]. Like the kernel, it reads no mask."""

    def __init__(self, attn_mask_type, **_):
        super().__init__()
        self.causal = attn_mask_type == AttnMaskType.causal

    def forward(self, query, key, value, attention_mask, packed_seq_params=None, **_):
        if packed_seq_params is None:
            return self._attend(query, key, value)
        spans = [slice(*ends) for ends in pairwise(packed_seq_params.cu_seqlens_q.tolist())]
        return torch.cat([self._attend(query[span], key[span], value[span]) for span in spans])

    def _attend(self, *states):
        states = (part.movedim(0, -2) for part in states)
        return (
            F.scaled_dot_product_attention(*states, is_causal=self.causal, enable_gqa=True).movedim(-2, 0).flatten(-2)
        )


def layer_spec(attn_mask_type=AttnMaskType.causal, qk_layernorm=False, **_):
    norms = {"q_layernorm": TENorm, "k_layernorm": TENorm} if qk_layernorm else {}
    attention = SelfAttentionSubmodules(
        linear_qkv=TELayerNormColumnParallelLinear, core_attention=Attention, linear_proj=RowParallelLinear, **norms
    )
    mlp = MLPSubmodules(linear_fc1=TELayerNormColumnParallelLinear, linear_fc2=RowParallelLinear)
    parts = TransformerLayerSubmodules(
        self_attention=ModuleSpec(SelfAttention, {"attn_mask_type": attn_mask_type}, attention),
        self_attn_bda=get_bias_dropout_add,
        mlp=partial(MLP.as_mlp_submodule, submodules=mlp),
        mlp_bda=get_bias_dropout_add,
    )
    return ModuleSpec(TransformerLayer, submodules=parts)

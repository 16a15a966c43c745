"""Importing this loads Megatron-Bridge's Qwen-VL models without Transformer Engine, ModelOpt or Python 3.12."""

import sys
import typing
from functools import partial
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from types import SimpleNamespace
from unittest.mock import MagicMock

import typing_extensions
from megatron.core.distributed import DistributedDataParallelConfig
from megatron.core.transformer import transformer_block

from tests.megatron_engine import layers

typing.override = typing_extensions.override
transformer_block.LayerNormImpl = layers.TENorm

# Their __init__ files import every model that the bridge knows.
for package in ("megatron.bridge", "megatron.bridge.models", "megatron.bridge.models.qwen_vl"):
    sys.modules[package] = module_from_spec(find_spec(package))
# Only LoRA, quantisation and critics use these.
for unused in ("peft.lora", "peft.canonical_lora", "peft.utils", "training.utils.train_utils"):
    sys.modules[f"megatron.bridge.{unused}"] = MagicMock()
# It imports the bridge's whole trainer, to wrap megatron-core's class.
sys.modules["megatron.bridge.training.config"] = SimpleNamespace(
    DistributedDataParallelConfig=type("Config", (DistributedDataParallelConfig,), {"finalize": lambda self: None})
)
sys.modules["modelopt.torch.quantization.utils"] = MagicMock(is_quantized=lambda model: False)


def _module(name):
    return import_module(f"megatron.bridge.{name}")


sys.modules["megatron.bridge"].AutoBridge = _module("models.conversion.auto_bridge").AutoBridge
_module("models.qwen_vl.qwen25_vl_bridge")
_module("models.qwen_vl.modelling_qwen3_vl")
for provider in ("models.gpt_provider", "models.qwen_vl.qwen3_vl_provider"):
    _module(provider).get_gpt_layer_with_transformer_engine_spec = layers.layer_spec
vars(_module("models.qwen_vl.modelling_qwen3_vl.model")).update(
    get_vit_layer_with_transformer_engine_spec=partial(layers.layer_spec, layers.AttnMaskType.no_mask),
    TENorm=layers.TENorm,
    TEColumnParallelLinear=layers.ColumnParallelLinear,
    TERowParallelLinear=layers.RowParallelLinear,
)

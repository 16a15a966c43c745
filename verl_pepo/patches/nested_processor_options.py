"""veRL copies `data.mm_processor_kwargs` one level deep, so a nested option such as `size` stays a DictConfig.

Transformers' processors refuse anything but a dict there.
"""

from types import ModuleType
from typing import Any

from omegaconf import OmegaConf

_NAME = "mm_processor_kwargs"


def apply(verl_module: ModuleType, classes: list[str]) -> None:
    """`classes` names those of the module that keep the options in an attribute."""

    def read(holder: Any) -> Any:
        options = vars(holder)[_NAME]
        return OmegaConf.to_container(options, resolve=True) if OmegaConf.is_config(options) else options

    def write(holder: Any, options: Any) -> None:
        vars(holder)[_NAME] = options

    for name in classes:
        setattr(getattr(verl_module, name), _NAME, property(read, write))

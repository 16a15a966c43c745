"""The veRL release that this package is written against."""

from importlib.metadata import version

VERL_VERSION = "0.9.1"


def supports_installed_verl() -> bool:
    return version("verl").partition("+")[0] == VERL_VERSION

"""The veRL release that this package is written against."""

from importlib.metadata import PackageNotFoundError, version

VERL_VERSION = "0.9.1"


def supports_installed_verl() -> bool:
    return (installed_version("verl") or "").partition("+")[0] == VERL_VERSION


def installed_version(name: str) -> str | None:
    try:
        return version(name)
    except PackageNotFoundError:
        return None

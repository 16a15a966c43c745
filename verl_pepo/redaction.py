"""Finds the keys, tokens and passwords in settings, and keeps them out of what is stored or printed."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

HIDDEN = "***"
_SECRET_NAME = re.compile(
    r"(?i:(api|access|private|subscription)[-_]?keys?$|secret|passw(or)?d|passphrase|credential|authorization|cookie)"
    r"|(?i:^((hf|hub|api|auth|access|bearer|session|refresh)[-_]?)?token$)"
    r"|^[A-Z\d_]+_(KEY|TOKEN|PASS)$"
)
# `prompt_key` and `eos_token` are no secrets, so under such a name the value decides.
_DOUBTFUL_NAME = re.compile(r"(?i)(key|token|auth)$")
_RANDOM_TEXT = re.compile(r"(?=.*\d)[\w+/=.:-]{16,}")
_SECRET_IN_TEXT = re.compile(
    r"://[^/\s:@]*:([^/\s@]+)@"
    r"|[?&](?:\w*[-_])?(?i:(?:api)?key|token|secret|password|sig|signature)=([^&\s'\"]+)"
    r"|\bBearer ([\w+/=.-]{12,})"
    r"|(?<![\w/.-])(sk-(?=[\w-]*\d)[\w-]{16,}|hf_[A-Za-z\d]{20,})"
)
_ASSIGNMENT = re.compile(r"""([\w-]+)["']?\s*[=:]\s*(?=("[^"]*"|'[^']*'|[^\s,{}\[\]]+))""")
_SHORTEST = 6  # a shorter secret is hidden under its own name only, since it would match other text


def secrets_in(settings: Any) -> set[str]:
    """Returns the secrets of nested settings, and those of the environment, from which a setting may be filled."""
    named = {value for name, value in os.environ.items() if _is_secret(name, value)}
    return {secret for secret in {*named, *_found("", settings)} if len(secret) >= _SHORTEST}


def secrets_in_arguments(arguments: Iterable[str]) -> set[str]:
    """Returns the secrets of a command line, even of one that cannot be parsed."""
    arguments = list(arguments)
    pairs = [{name: value.strip("'\"")} for text in arguments for name, value in _ASSIGNMENT.findall(text)]
    return secrets_in([arguments, pairs])


def hide(text: str, secrets: Collection[str]) -> str:
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, HIDDEN)
    return text


def hide_in_argument(argument: str) -> str:
    return hide(argument, secrets_in_arguments([argument]))


def redacted(settings: Any) -> Any:
    """Returns a copy of nested settings in which every secret is `HIDDEN`."""
    return _without("", settings, secrets_in(settings))


def _is_secret(name: str, value: Any) -> bool:
    if value is None or value == "" or isinstance(value, bool):
        return False
    return bool(_SECRET_NAME.search(name) or (_DOUBTFUL_NAME.search(name) and _RANDOM_TEXT.fullmatch(str(value))))


def _found(name: str, value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _found(_inner_name(name, key), item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _found(name, item)
    else:
        if _is_secret(name, value):
            yield str(value)
        for match in _SECRET_IN_TEXT.finditer(str(value)):
            yield from filter(None, match.groups())


def _without(name: str, value: Any, secrets: Collection[str]) -> Any:
    if isinstance(value, Mapping):
        return {key: _without(_inner_name(name, key), item, secrets) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without(name, item, secrets) for item in value]
    if _is_secret(name, value):
        return HIDDEN
    return hide(value, secrets) if isinstance(value, str) else value


def _inner_name(section: str, key: Any) -> str:
    """Everything in a section such as `credentials` is a secret."""
    return section if _SECRET_NAME.search(section) else str(key)

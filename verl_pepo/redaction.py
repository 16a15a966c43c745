"""Finds the keys, tokens and passwords in settings, and keeps them out of what is stored or printed."""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

HIDDEN = "***"
# Names are matched as lower-case words with `_` between them.
_SECRET_NAME = re.compile(
    r"(^|_)((api|access|private|subscription)_?keys?|(hf|hub|api|auth|access|bearer|session|refresh)_?tokens?"
    r"|secrets?|passw(or)?ds?|pwd|passphrase|credentials?|authorization|cookies?)(_|$)|^auth$|(db|user|redis)_pass$"
)
_SECRET_VARIABLE = re.compile(r"[A-Z\d_]+_(KEY|TOKEN|PASS)")
# `prompt_key` and `eos_token` are no secrets, so under such a name the value decides.
_DOUBTFUL_NAME = re.compile(r"(^|_)(keys?|tokens?)(_\d+)?$")
_ORDINARY_TEXT = re.compile(r"[A-Z]?[a-z]+([_.][a-z]*\d{0,3})*|.*[\s<>].*|.{0,5}", re.DOTALL)
_SECRET_IN_TEXT = re.compile(
    r"://[^/\s:@]*:([^/\s]+)@|://([^/\s:@]{16,})@"
    r"|[?&](?:\w*[-_])?(?i:key|token|sig|signature)=([^&\s'\"]+)"
    r"|\bBearer ([\w+/=.-]{12,})"
    r"|(?<![\w/.-])(sk-(?=[\w-]*\d)[\w-]{16,}|(?:hf|ghp)_[A-Za-z\d]{20,})"
)
_ASSIGNMENT = re.compile(r"""([\w-]+)["']?\s*[=:]\s*(?=("[^"]*"|'[^']*'|[^\s,;&{}\[\]]+))""")
_SHORTEST = 6  # a shorter secret is hidden under its own name only, since it would match other text


def secrets_in(settings: Any) -> set[str]:
    """Returns the secrets of nested settings or of overrides, and those of the environment, which may fill one."""
    variables = {value for name, value in os.environ.items() if _is_secret(name, value) and not _is_a_word(value)}
    return {secret for secret in {*variables, *_found("", settings)} if len(secret) >= _SHORTEST}


def hide(text: str, secrets: Collection[str]) -> str:
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, HIDDEN)
    return text


def redacted(settings: Any) -> Any:
    """Returns a copy of nested settings in which every secret is `HIDDEN`.

    A secret that is an ordinary word is hidden only where it is named, since a path or a name may hold that word too.
    """
    return _without("", settings, {secret for secret in secrets_in(settings) if not _is_a_word(secret)})


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|-", "_", name).lower()


def _is_a_word(text: str) -> bool:
    return text.isalpha() and len(text) < 12


def _is_secret(name: str, value: Any) -> bool:
    if isinstance(value, int) and not isinstance(value, bool):  # a PIN, and not a count or a weight
        return value >= 1000 and bool(re.search("passw|credential", _words(name)))
    if not isinstance(value, str) or not value or (value[0] in "/~." and os.path.exists(os.path.expanduser(value))):
        return False
    if _SECRET_NAME.search(words := _words(name)) or _SECRET_VARIABLE.fullmatch(name):
        return True
    if words == "token" and value.islower() and value.isalpha():
        return len(value) >= _SHORTEST
    return bool(_DOUBTFUL_NAME.search(words)) and not _ORDINARY_TEXT.fullmatch(value)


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
        yield from _found_in_text(str(value))


def _found_in_text(text: str) -> Iterator[str]:
    """Yields the secrets inside a URL, a header, JSON or an override."""
    for match in _SECRET_IN_TEXT.finditer(text):
        yield from filter(None, match.groups())
    for name, quoted in _ASSIGNMENT.findall(text):
        if _is_secret(name, value := quoted.strip("'\"")) and value != "Bearer":
            yield value


def _without(name: str, value: Any, secrets: Collection[str]) -> Any:
    if isinstance(value, Mapping):
        return {key: _without(_inner_name(name, key), item, secrets) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without(name, item, secrets) for item in value]
    if _is_secret(name, value):
        return HIDDEN
    return hide(value, {*secrets, *_found_in_text(value)}) if isinstance(value, str) else value


def _inner_name(section: str, key: Any) -> str:
    """Returns the name that decides for a dotted key. A section such as `credentials` is all secret."""
    names = [section, *str(key).split(".")]
    return next((name for name in names if _SECRET_NAME.search(_words(name))), names[-1])

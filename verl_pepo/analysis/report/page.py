"""Self-contained HTML from the files in templates/, and the folder that it goes to."""

import os
from base64 import b64encode
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from jinja2.utils import htmlsafe_json_dumps

from verl_pepo.errors import UserError
from verl_pepo.storage import ANOTHER_OUT, writing_to

PAGE = "index.html"
_TEMPLATES = Environment(
    loader=PackageLoader("verl_pepo.analysis.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}


def write_page(path: Path, kind: str, **values: Any) -> None:
    """`kind` names the template."""
    html = _TEMPLATES.get_template(f"{kind}.html").render(kind=kind, **values)
    path.write_text(html, encoding="utf-8", errors="replace")


def as_json(value: Any) -> str:
    """Encodes the value as a page holds it."""
    return htmlsafe_json_dumps(value, **_TEMPLATES.policies["json.dumps_kwargs"])


def is_page(path: Path, kind: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return f'<meta name="generator" content="verl-pepo {kind}">'.encode() in file.read(512)


def data_url(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{b64encode(content).decode()}"


def check_empty(out: Path) -> None:
    """The lock file of an earlier attempt does not count."""
    with writing_to(out):
        if out.exists() and (not out.is_dir() or set(os.listdir(out)) - {".lock"}):
            raise UserError(f"{out} exists and is not an empty folder. {ANOTHER_OUT}, or delete it.")

"""Self-contained HTML from the files in templates/."""

from base64 import b64encode
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

_TEMPLATES = Environment(
    loader=PackageLoader("verl_pepo.analysis"),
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


def is_page(path: Path, kind: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return f'<meta name="generator" content="verl-pepo {kind}">'.encode() in file.read(512)


def data_url(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{b64encode(content).decode()}"

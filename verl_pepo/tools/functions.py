"""The tools in a file: finding them, what the model is told of them, and calling one."""

import asyncio
import inspect
import json
import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image
from pydantic import ValidationError, validate_call

from verl_pepo.errors import UserError
from verl_pepo.tools import MARK, BadArguments

BUILT_IN = ("zoom",)
_IMAGES = "images"


class Result(NamedTuple):
    text: str
    images: Sequence[Image.Image] = ()
    fault: str | None = None  # the name of its metric
    detail: str = ""  # for the log


def file_of(source: str) -> Path:
    """`source` is a built-in tool's name, or a user's file."""
    file = Path(__file__).with_name(f"{source}.py") if source in BUILT_IN else Path(source).expanduser()
    if file.suffix != ".py" or not file.is_file():
        raise UserError(
            f"The tool '{source}' is neither built in ({', '.join(BUILT_IN)}) nor a .py file that exists. Name your "
            "file, on storage that all nodes share or in the job's --working-dir."
        )
    return file.absolute()


def functions_in(files: Sequence[Path]) -> dict[str, Callable]:
    functions: dict[str, Callable] = {}
    for file in files:
        for function in _marked_in(file):
            if function.__name__ in functions:
                raise UserError(
                    f"Two tools are named {function.__name__}; the second is in {file}. Rename or drop one."
                )
            functions[function.__name__] = function
    return functions


def schema_of(function: Callable) -> dict[str, Any]:
    """Describes the tool in OpenAI's form, which is what models that know tools have been trained on."""
    from transformers.utils import get_json_schema

    def shown() -> None: ...

    try:
        signature = inspect.signature(function, eval_str=True)
        given = [parameter for name, parameter in signature.parameters.items() if name != _IMAGES]
        if any(each.kind not in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) for each in given):
            raise TypeError("it has arguments that cannot be given by name")
        shown.__name__, shown.__doc__ = function.__name__, function.__doc__
        shown.__annotations__ = {each.name: each.annotation for each in given if each.annotation is not each.empty}
        shown.__signature__ = inspect.Signature(given)  # type: ignore[attr-defined]
        _validator(function)
        return get_json_schema(shown)
    except Exception as error:  # Transformers and pydantic have kinds of their own
        raise UserError(
            f"The tool {function.__name__} cannot be described to the model ({str(error).splitlines()[0]}). Give it a "
            "docstring with an Args: section, and give each argument a line there and a type that JSON has."
        ) from None


def takes_images(function: Callable) -> bool:
    return _IMAGES in inspect.signature(function).parameters


def call(function: Callable, arguments: Mapping[str, Any], images: Sequence[Image.Image]) -> Result:
    try:
        arguments = _validator(function)(**arguments)
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, each['loc']))}: {each['msg']}." for each in error.errors())
        return Result(" ".join(faults), fault="bad_arguments")
    try:
        returned = function(**arguments, **({_IMAGES: list(images)} if takes_images(function) else {}))
        return _result(asyncio.run(returned) if inspect.iscoroutine(returned) else returned)
    except BadArguments as error:
        return Result(str(error), fault="bad_arguments")
    except Exception as error:  # the user's own code
        return Result(f"{type(error).__name__}: {error}", fault="raised", detail=traceback.format_exc())


def _result(returned: Any) -> Result:
    texts, images = [], []
    for part in returned if isinstance(returned, list | tuple) else [returned]:
        if isinstance(part, Image.Image) and getattr(part, "n_frames", 1) == 1:
            images.append(part.convert("RGBA") if part.mode in ("P", "PA") else part.copy())  # pickle loses palettes
        elif isinstance(part, str | int | float | dict):
            texts.append(part if isinstance(part, str) else json.dumps(part, ensure_ascii=False))
        else:
            return Result(
                f"It returned a {type(part).__name__}, which is neither text nor one image.", (), "bad_result"
            )
    return Result("\n".join(texts), images)


@cache
def _validator(function: Callable) -> Callable[..., dict[str, Any]]:
    """Checks and converts the model's arguments. It is apart from the call, whose own errors are not the model's."""

    def arguments(**given: Any) -> dict[str, Any]:
        return given

    given = [each for name, each in inspect.signature(function, eval_str=True).parameters.items() if name != _IMAGES]
    arguments.__annotations__ = {each.name: each.annotation for each in given if each.annotation is not each.empty}
    arguments.__signature__ = inspect.Signature(given)  # type: ignore[attr-defined]
    return validate_call(arguments)


@cache
def _marked_in(file: Path) -> list[Callable]:
    spec = spec_from_file_location(f"verl_pepo_tools_{len(sys.modules)}", file)
    assert spec and spec.loader
    module = sys.modules[spec.name] = module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:  # the user's own code
        lines = [
            f", line {index.lineno}"
            for index in traceback.extract_tb(error.__traceback__)
            if index.filename == str(file)
        ]
        raise UserError(f"{file}{''.join(lines[-1:])}, in importing it: {type(error).__name__}: {error}") from None
    marked = [value for value in vars(module).values() if callable(value) and getattr(value, MARK, None) is True]
    if not (defined_here := [function for function in dict.fromkeys(marked) if function.__module__ == spec.name]):
        raise UserError(f"{file} defines no tool. Put @tool, from verl_pepo.tools, above a function.")
    return defined_here

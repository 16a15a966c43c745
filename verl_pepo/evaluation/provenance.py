"""What sampled responses depend on, as `eval` and `analyze` record it."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from huggingface_hub.errors import StrictDataclassError
from PIL import Image

from verl_pepo.checkpoints.inputs import code_files, model_inputs
from verl_pepo.checkpoints.model import Model
from verl_pepo.errors import UserError
from verl_pepo.evaluation.job import Job
from verl_pepo.origin import Content, Origin
from verl_pepo.sampling.prompts import Prompter


def checked_inputs(model: Model) -> dict[str, Content]:
    if Path(model.path).is_dir() and not model.weight_files():
        raise UserError(f"{model.path} holds no weights. Give a whole model's folder, or a run or checkpoint.")
    return model_inputs(model)


def sampling_origin(job: Job, model: Mapping[str, Content], dtype: str, more: Mapping[str, Any]) -> Origin:
    """`model` has the model's inputs, and `more` has the command's own settings."""
    prompter, toolbox = job.prompter, job.tools.toolbox
    settings = asdict(job.protocol) | {
        "seed": job.seed if job.protocol.temperature else None,
        "processor_kwargs": prompter.processor_kwargs,
        "template_kwargs": prompter.template_kwargs,
        "box_coordinates": prompter.model.box_coordinates(),
        "dtype": dtype,
        "tools": job.tools.settings(),
    }
    inputs = {**model, "data": Content.of(job.file, [job.file])}
    if sources := [source for source in toolbox.sources if source.endswith(".py")] if toolbox else []:
        inputs["tool files"] = Content.of(", ".join(sources), [file for name in sources for file in code_files(name)])
    return Origin({**settings, **prompter.model.rounding_in(dtype), **more}, inputs)


def image_probe(prompter: Prompter) -> dict[str, Any]:
    """Describes the pixels that the model gets for one drawn image.

    Two models see images alike if these agree, however their files and options spell the processor's settings.
    """
    rows, columns = np.indices((300, 400))
    stripes = np.stack([columns // 2 % 2 * 255, rows // 8 % 2 * 255, columns * 255 // 400], -1).astype(np.uint8)
    try:
        prompt = prompter.render([{"role": "user", "content": [{"type": "image", "image": Image.fromarray(stripes)}]}])
        options = prompter.options_for(prompt)
        inputs = prompter.processor(text=[prompt.text], images=prompt.images, return_tensors="pt", **options)
    except (ValueError, TypeError, LookupError, RuntimeError, StrictDataclassError) as error:
        raise UserError(f"An image cannot be shown to the model. Check --processor-kwargs. ({error})") from None
    pixels = inputs["pixel_values"].double()
    return {"shape": list(pixels.shape), "mean": round(pixels.mean().item(), 2), "sd": round(pixels.std().item(), 2)}

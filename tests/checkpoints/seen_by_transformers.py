"""Saves what the Transformers that runs this script makes of some model folders. It imports nothing of ours.

python seen_by_transformers.py RESULT FOLDER...
"""

import sys

import numpy as np
import torch
import transformers as hf
from PIL import Image

TEXT = "Is 1234 * 5.6 < 7000?\n\n  Réponds, 请回答。"


def seen(folder):
    model, report = hf.AutoModelForImageTextToText.from_pretrained(folder, output_loading_info=True)
    processor = hf.AutoProcessor.from_pretrained(folder)
    pixels = np.random.default_rng(0).integers(0, 255, (4, 140, 336, 3), np.uint8)

    def prompt(kind):
        turn = {"role": "user", "content": [{"type": kind}, {"type": "text", "text": TEXT}]}
        return processor.apply_chat_template([turn], add_generation_prompt=True)

    inputs = processor(text=[prompt("image")], images=[[Image.fromarray(pixels[0])]], return_tensors="pt")
    text = processor.tokenizer([TEXT * 4], return_tensors="pt", return_token_type_ids=False)
    with torch.no_grad():
        logits = {"logits": model(**inputs).logits[0, -20:], "text_logits": model(**text).logits[0, -20:]}
    generation, tokenizer = model.generation_config, processor.tokenizer
    found = {
        "tensors": {"input_ids": inputs["input_ids"], "pixel_values": inputs["pixel_values"], **logits},
        "misfits": sorted(name for names in report.values() for name in names),
        "tied": model.get_output_embeddings().weight is model.get_input_embeddings().weight,
        "prompt": prompt("image"),
        "decoded": tokenizer.decode(inputs["input_ids"][0], skip_special_tokens=True),
        "tokens": [len(tokenizer), tokenizer.eos_token_id, tokenizer.pad_token_id],
        "generation": [generation.eos_token_id, generation.pad_token_id],
    }
    if videos := getattr(processor, "video_processor", None):
        frames = videos([pixels], do_sample_frames=False, return_tensors="pt")
        found["tensors"]["frames"] = frames.get("pixel_values_videos", frames.get("pixel_values"))
    return found


if __name__ == "__main__":
    torch.save([seen(folder) for folder in sys.argv[2:]], sys.argv[1])

"""A published checkpoint, with its own chat template and tokenizer."""

import pytest
from PIL import Image, ImageDraw

from tests.published import SMOLVLM, download
from tests.tools.scripted import Script, call, respond
from verl_pepo.checkpoints.model import Model
from verl_pepo.evaluation.tools import Tools, graded_text
from verl_pepo.sampling import Engine
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.sampling.transformers import Backend


@pytest.mark.slow
@pytest.mark.pretrained
def test_smolvlm_reads_the_word_that_zoom_returns():
    download(SMOLVLM)
    prompter = Prompter(Model(SMOLVLM), {"do_image_splitting": False})
    tools, backend = Tools.chosen(prompter, ["zoom"]), Backend(Engine(SMOLVLM, "float32", 1000, 5), prompter)
    image, places = Image.new("RGB", (4000, 4000), "white"), {"tiger": 200, "lemon": 700}
    for word, place in places.items():
        ImageDraw.Draw(image).text((4 * place + 10, 4 * place + 35), word.upper(), "black", font_size=22)
    parts = [{"type": "image", "image": image}, {"type": "text", "text": "What word is written?"}]

    for word, place in places.items():
        script = Script(prompter.processor, [call("zoom", box=[place, place, place + 25, place + 25])], backend)
        response = respond(tools, prompter, script, [{"role": "user", "content": parts}], limit=170)
        print(repr(prompter.processor.decode(response.token_ids).replace("<image>", "")))
        answer = graded_text(prompter.processor.tokenizer, response).lower()
        assert [each for each in places if each in answer] == [word]

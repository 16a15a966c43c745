"""Several markers in a question whose images have been joined into one."""

import re
from itertools import count

from verl_pepo.data_preprocess.prompts import IMAGE_MARKER, NUMBERED_MARKER

NOTE = "the question has several markers and one image, which is taken to show them all"
_PLAIN_MARKER = re.compile(IMAGE_MARKER)


def with_one_marker(question: str, is_listed: bool) -> str:
    """The question for a composite image, or the same question if its markers do not suggest one.

    Markers that stand together become one. Others become the words [image 1], [image 2] and so on, after the image.
    A list of images has one for each plain marker, so a list that is too short is a fault and no composite.
    """
    if IMAGE_MARKER in question:
        marker, parts = _PLAIN_MARKER, 1 if is_listed else question.count(IMAGE_MARKER)
    else:
        marker, parts = NUMBERED_MARKER, len({int(number) for number in NUMBERED_MARKER.findall(question)})
    if parts < 2:
        return question
    first, *_, last = marker.finditer(question)
    if not marker.sub("", question[first.start() : last.end()]).strip():
        return question[: first.start()] + IMAGE_MARKER + question[last.end() :]
    numbers = count(1)
    return IMAGE_MARKER + marker.sub(lambda found: f"[image {found[1] if found.groups() else next(numbers)}]", question)

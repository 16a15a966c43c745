"""From one record of a user's table to a row."""

import json
import re
from dataclasses import dataclass, replace
from typing import Any

from verl_pepo.data_preprocess import prompts
from verl_pepo.data_preprocess.chat import TURNS_AS_TEXT, Chat, read_chat
from verl_pepo.data_preprocess.conversion import Dropped, Unsettled
from verl_pepo.data_preprocess.converters._grounding import read_boxes, side_keys
from verl_pepo.data_preprocess.converters.custom import answers, markers
from verl_pepo.data_preprocess.converters.custom.boxes import BOX, REFERENCE, Boxes, Objects, Region, read_region
from verl_pepo.data_preprocess.converters.custom.clips import Clips, is_video_file, video_entries
from verl_pepo.data_preprocess.converters.custom.columns import BOXES, NAMES, RESPONSES, Cells, is_empty
from verl_pepo.data_preprocess.converters.custom.images import Images, image_cells
from verl_pepo.data_preprocess.converters.custom.survey import Survey
from verl_pepo.data_preprocess.converters.custom.text import tidy, with_backslashes
from verl_pepo.data_preprocess.flags import Flags
from verl_pepo.data_preprocess.images import EmbeddedImage, embed
from verl_pepo.data_preprocess.readers.record import ClassName, Record, as_list, as_text, is_blank, unfold
from verl_pepo.data_preprocess.rows import MAX_VIDEOS, Row
from verl_pepo.errors import UserError
from verl_pepo.rewards.boxes import seems_box
from verl_pepo.rewards.tasks import ALSO_CORRECT, CLASS_NAME, GRADED_AS

_WHICH_CLASS = "What does the {} show? Give the name of its class."
_INLINE_IMAGE = re.compile(r"<img>([^<>]+)</img>")
_INLINE_VIDEO = re.compile(r"<video>([^<>\n]+\.(?:mp4|m4v|mov|webm|mkv|avi|gif))</video>", re.IGNORECASE)
_LEADING_MARKERS = re.compile(rf"(?:{prompts.MARKERS.pattern}\s*)*")
_PHRASE_TOKENS = re.compile(r"<\|object_ref_(?:start|end)\|>")


@dataclass(frozen=True)
class RowReader:
    survey: Survey
    images: Images
    clips: Clips
    numbering: answers.Numbering
    boxes: Boxes
    flags: Flags

    def row(self, record: Record) -> Row | Dropped:
        cells = self.survey.cells(record)
        _refuse_unsupported(cells)
        chat = self._chat(cells)
        verdict = _verdict_column(cells, chat)
        if verdict and str(cells.take(verdict)).strip().lower() in ("false", "0"):
            return Dropped(f"its response is marked as bad in the column '{verdict}'")
        column, answer = self._answer(cells, chat, verdict)
        options = answers.read_options(cells.values("options"), self.flags)
        row, videos = self._asked(
            cells, chat, options, is_class=isinstance(next(iter(_listed(answer)), None), ClassName)
        )

        instruction, regions = self.flags.instruction, None
        if REFERENCE in row.prompt or _has_tags(answer) or ("objects" in record and BOX in row.prompt):
            if "objects" not in record:
                raise UserError("the row has ms-swift's tags for objects, and no column 'objects' for them. Add it.")
            row, answer, regions = self._with_objects(row, answer, Objects(cells.take("objects")))
        if regions or instruction == "grounding":
            if instruction not in (None, "grounding"):
                raise UserError(
                    f"the answer is a box, unlike --instruction {instruction}. Use --instruction grounding."
                )
            row, instruction = self._grounded(cells, row, column, answer, regions), "grounding"
        else:
            row = self._answered(cells, row, column, answer, options)
        row = _instructed(row, instruction)
        if instruction and instruction != prompts.instruction_of(row.system + row.prompt, row.details):
            row = replace(row, details={**row.details, "instruction": instruction})
        if self.survey.by_column:
            cells.value("split")
        clips = self.clips.of_row(videos, cells, row.answer)  # last, as it takes the longest
        notes = [*row.notes, *dict.fromkeys(note for clip in clips for note in clip.notes)]
        return replace(row, videos=clips, notes=[*notes, *_unused_columns(cells, self.clips.text_columns)])

    def _text(self, value: Any, name: str) -> str:
        return tidy(with_backslashes(value, self.flags), name)

    def _chat(self, cells: Cells) -> Chat:
        values = [value for value in cells.values("question") if not is_blank(value)]
        value = values[0] if len(values) == 1 else "\n".join(self._text(value, "question") for value in values)
        if isinstance(value, str) and TURNS_AS_TEXT.match(value):
            value = unfold(value)
        if isinstance(value, dict) and all(isinstance(column, list) for column in value.values()):
            value = [dict(zip(value, turn, strict=True)) for turn in zip(*value.values(), strict=False)]
        value = with_backslashes(value, self.flags)
        chat = read_chat(value) if isinstance(value, list) else Chat("", as_text(value, "question"), None, [])
        return replace(chat, system=self._text(chat.system or cells.value("system"), "system"))

    def _answer(self, cells: Cells, chat: Chat, verdict: str | None) -> tuple[str | None, Any]:
        passed_over = [verdict or "", *(() if self.flags.instruction == "grounding" else BOXES)]
        if chat.response is not None:
            passed_over += [*RESPONSES, *BOXES]
        column = next(iter(cells.names("answer", without=passed_over)), None)
        answer = cells.take(column) if column else chat.response
        answer = with_backslashes(unfold(answer) if column == "reward_model" else answer, self.flags)
        return column, answers.unwrapped(answer)

    def _asked(self, cells: Cells, chat: Chat, options: list[str], is_class: bool) -> tuple[Row, list[Any]]:
        """The row without its answer and its videos, and the entries of those."""
        question, notes = _PHRASE_TOKENS.sub("", tidy(chat.question, "question")), []
        given = image_cells(cells.values("image")) or chat.images
        columns = cells.names("video", without=self.clips.text_columns)
        videos = [*video_entries([cells.take(name) for name in columns])] or chat.videos
        videos, given = [*videos, *filter(is_video_file, given)], [cell for cell in given if not is_video_file(cell)]
        if not prompts.MARKERS.sub("", question).strip() and self.flags.question:
            question += tidy(self.flags.apply("question"), "--question")
        elif not question and is_class and not cells.names("question"):
            question = _WHICH_CLASS.format("video" if videos else "picture")
            notes = ["the row has no question, and is asked for its class; --question sets one"]
        elif not question:
            raise cells.missing("question", ", or give all rows one with --question")
        if hint := self._text(cells.value("hint"), "hint"):
            question = _LEADING_MARKERS.sub(lambda leading: f"{leading[0]}Hint: {hint}\n", question, count=1)
        if options and not answers.lists_options(question, options):
            question = prompts.list_options(question, options)
        if not given:
            given, question = _INLINE_IMAGE.findall(question), _INLINE_IMAGE.sub(prompts.IMAGE_MARKER, question)
        inline = [] if videos or "video" in cells.named else _INLINE_VIDEO.findall(question)
        if inline and (_INLINE_VIDEO.match(question) or self.clips.exists(inline[0])):  # or it is a question on HTML
            videos, question = inline, _INLINE_VIDEO.sub(prompts.VIDEO_MARKER, question)
        self._check_videos(question, videos)
        if videos and not given and prompts.VIDEO_MARKER not in question:  # LLaVA marks a video as it does an image
            question = question.replace(prompts.IMAGE_MARKER, prompts.VIDEO_MARKER)
        images = [one for cell in given for one in self.images.find(self.images.in_own_folder(cell, cells))]
        if len(images) == 1 and not self.survey.has_several_images:  # or this row has lost some of its images
            is_listed = any(isinstance(unfold(value), list) for value in cells.values("image")) or bool(chat.images)
            if (joined := markers.with_one_marker(question, is_listed)) != question:
                question, notes = joined, [*notes, markers.NOTE]
        question, images = prompts.place_images(question, images)
        question, videos = prompts.place_videos(question, videos)
        if not videos and question.startswith(prompts.VIDEO_MARKER):
            notes.append(f"the question starts with {prompts.VIDEO_MARKER}, which is plain text without a video")
        row_id, details = _identity(cells)
        return Row(row_id, question, images, "", details, chat.system, notes), videos

    def _check_videos(self, question: str, videos: list[Any]) -> None:
        if len(videos) > MAX_VIDEOS:
            raise UserError(f"the row has {len(videos):,} videos; the limit is {MAX_VIDEOS}. Shorten it.")
        if self.clips.has_column and not videos and question.startswith(prompts.VIDEO_MARKER):
            raise UserError(f"the question starts with {prompts.VIDEO_MARKER}, and the video is empty. Fill it in.")

    def _with_objects(self, row: Row, answer: Any, objects: Objects) -> tuple[Row, Any, list[Region] | None]:
        """The row and the answer with their tags filled, and the true boxes if the answer has some."""
        row = replace(row, prompt=self._text(objects.with_names(row.prompt), "question"))
        while BOX in row.prompt:
            image = _only_image(row)
            boxes, _ = self.boxes.in_pixels([objects.next_region()], image)
            note = "a box is written into the question, in the image's pixels"
            row = replace(row, prompt=row.prompt.replace(BOX, boxes[1:-1], 1), images=[image], notes=[note])
        if answer is None or (isinstance(answer, str) and BOX in answer):
            return row, answer, objects.answer(answer or "")
        return row, objects.with_names(answer) if isinstance(answer, str) else answer, None

    def _grounded(self, cells: Cells, row: Row, column: str | None, answer: Any, regions: list[Region] | None) -> Row:
        image = _only_image(row)
        if answer is None and not regions:
            answer = {name: cells.take(name) for name in side_keys(cells.record.fields)}
        if not regions and is_blank(answer):
            raise cells.missing("answer")
        was_prepared = {"width", "height"} <= row.details.keys()
        regions = regions or [Region(read_boxes(answer), "pixels") if was_prepared else read_region(answer, column)]
        answer, notes = self.boxes.in_pixels(regions, image)
        size = {"width": image.width, "height": image.height}
        return replace(row, images=[image], answer=answer, details=size, notes=[*row.notes, *notes])

    def _answered(self, cells: Cells, row: Row, column: str | None, answer: Any, options: list[str]) -> Row:
        if is_blank(answer):
            if boxes := [name for name in BOXES if name in cells.record]:
                raise UserError(f"there is no answer. If '{boxes[0]}' holds it, add --instruction grounding.")
            raise cells.missing("answer")
        notes = list(row.notes)
        if not options and "width" not in row.details and seems_box(row.prompt, str(answer)):
            if not isinstance(answer, str) and not self.flags.instruction:
                raise Unsettled(
                    "the answer seems to be a box. Add --instruction grounding, or name another instruction."
                )
            notes.append("the answer seems to be a box, and is stored as text; boxes need --instruction grounding")
        truth = answers.read_truth(answer, options, self.numbering, self.flags, column)
        if column in ("label", "labels") and truth.text.isdecimal() and not isinstance(answer, ClassName):
            notes.append(f"the truth is the number in '{column}'; for a class's name, use --column answer=NAME")
        details = {"choices": options, ALSO_CORRECT: truth.others, GRADED_AS: CLASS_NAME * truth.is_class}
        details = {**row.details, **{name: value for name, value in details.items() if value}}
        return replace(row, answer=truth.text, details=details, notes=[*notes, *truth.notes])


def _listed(answer: Any) -> list[Any]:
    return answer if isinstance(answer, list) else [answer]


def _has_tags(text: Any) -> bool:
    return isinstance(text, str) and (REFERENCE in text or (BOX in text and "</bbox>" not in text))


def _only_image(row: Row) -> EmbeddedImage:
    if len(row.images) != 1:
        raise UserError(f"a row with a box needs one image, and this has {len(row.images)}.")
    return embed(row.images[0])


def _refuse_unsupported(cells: Cells) -> None:
    """Without these, the question would have lost its meaning."""
    history = str(cells.record.fields.get("history")).strip()
    if history == "[]":
        cells.take("history")
    elif history.startswith("["):
        raise UserError("the row has earlier turns in 'history'. Give a row one question, without a history.")
    if as_list(cells.take("audios")):
        raise UserError("the row has audios, and only images and videos can be trained on. Remove them, or the row.")


def _verdict_column(cells: Cells, chat: Chat) -> str | None:
    """In unpaired preference data, a flag beside the response says whether that is a good one."""
    if "kto_tag" in cells.record:
        return "kto_tag"
    has_response = chat.response is not None or any(
        name in cells.record for name in ("completion", "response", "output")
    )
    is_flag = str(cells.record.fields.get("label")).lower() in ("true", "false")
    return (
        "label"
        if has_response and is_flag and cells.names("answer") == ["label"] and "answer" not in cells.named
        else None
    )


def _identity(cells: Cells) -> tuple[str, dict[str, Any]]:
    """A file that `prepare` wrote keeps its ids and details."""
    extra = _extra_info(cells)
    has_own = "id" in cells.record or "id" in cells.named or "id" not in extra
    row_id = as_text(cells.value("id") if has_own else extra["id"], "id")
    try:
        details = dict(json.loads(extra.get("details") or "{}"))
    except (ValueError, TypeError):
        raise UserError("extra_info.details is not a JSON object in a text. Correct or remove it.") from None
    details.pop("instruction", None)
    return row_id or str(cells.record.position), details


def _extra_info(cells: Cells) -> dict[str, Any]:
    extra = unfold(cells.take("extra_info"))
    return extra if isinstance(extra, dict) else {}


def _unused_columns(cells: Cells, text_columns: set[str]) -> list[str]:
    inner = [f"extra_info.{name}" for name in _extra_info(cells) if name not in ("index", "id", "details")]
    unused = [name for name in (*cells.untaken(), *inner) if name != "key"]
    media = {*NAMES["image"], *NAMES["video"]}  # whose empty cell only says that the row has none
    unused = [name for name in unused if name not in media or not is_empty(cells.record.fields[name], "image")]
    reasons = dict.fromkeys(text_columns, ", as no cell of it leads to a video; if it holds paths, check them")
    return [f"the column '{name}' is not used{reasons.get(name, '')}" for name in unused]


def _instructed(row: Row, name: str | None) -> Row:
    """A prompt that already asks for a form of response is never asked for it again, or for a second one."""
    instruction = prompts.INSTRUCTIONS[name or "geometry"]
    asked = [form for form in ("<answer>", "\\boxed{}") if form in row.system + row.prompt]
    if not instruction:
        return row
    if not asked:
        return replace(row, prompt=prompts.instruct(row.prompt, instruction))
    if not any(form in instruction for form in asked):
        if name:
            raise UserError(f"the prompt asks for {asked[0]}, unlike --instruction {name}. Use --instruction none.")
        return replace(row, notes=[*row.notes, "the prompt asks for \\boxed{}, which task=custom rewards"])
    last_sentence = prompts.own_sentence(name or "geometry")
    if name in ("grounding", "puzzle") and last_sentence not in row.system + row.prompt:
        return replace(row, prompt=f"{row.prompt} {last_sentence}")
    return row

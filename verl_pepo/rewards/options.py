"""Which options of a multiple-choice question an answer names, and which the true answer does."""

import re
from collections.abc import Sequence
from string import ascii_uppercase

from verl_pepo.rewards import chinese, maths
from verl_pepo.rewards.markup import plain
from verl_pepo.rewards.mentions import mentioned, with_text
from verl_pepo.rewards.prose import DOUBT, EXCLUSION, GUESS, MAX_ANSWER_CHARS, REJECTION, Passage, hedges

_LETTER = r"[(\[]?\s*([A-Za-z])\s*[)\]]?"
_SEPARATOR = r"(?:\s*[,;&/、和]\s*|\s+)(?:(?:and|or)\s+)?"
_ONE_LETTER = re.compile(rf"(?:(?i:option|choice)\s+)?{_LETTER}[.:]?")
# In one case throughout: "(B) x" is an option with its text.
_LETTER_LIST = re.compile("|".join(rf"\(?[{case}]\)?(?:{_SEPARATOR}\(?[{case}]\)?)+" for case in ("A-Z", "a-z")))
# "B. 30", "(b) 30", "B: 30", "B (30)", "B - 30" and "B 30", but neither "A cat" nor "A.M."
_LABEL_FIRST = re.compile(r"\(([A-Za-z])\)[.:]?|([A-Z])(?:[):]|\.(?![A-Za-z]\.)| +[-\u2013] | +(?=[\d(\\]))")
# A letter that is written as an option's: "(C)", "option C", "C) 30", "choose C" or "is C. 30".
_LABEL = re.compile(
    r"(?<![\w)])(?<![Pp]oint )(?<!ngle )(?<!ertex )\(([A-Z])\)|\b(?i:option|choice)\s+([A-Z])\b"
    r"|(?<!\S)([A-Z])\)(?=\s)"
    r"|(?:^[-*•]|:|\bis|\bbe) +([A-Z])[.:](?= +(?:[^A-Z]|\w+$))"
    rf"|(?:\b(?:choose|select|pick|go with|say|choice(?=:))|{chinese.CHOOSES}|选项):? +([A-Z])(?![\w'])(?! [a-z])"
    r"|\b([A-Z]) 选?项"
)
_BRACKETED_NAME = re.compile(r"\((?![Oo]ption |[Cc]hoice )[^()]* [A-Z]\)")  # "(17° - B)", "(from A to C)"
_THEREFORE = re.compile(r"\A(?:so|thus|therefore|hence|clearly|definitely),? +|\A(?:所以|因此),? *", re.IGNORECASE)
_ALTERNATIVE = re.compile(
    r"(?:\b(?:or|and)\s+|^\s*[,/]\s*)\(?([A-Z])\b|(?:^|[\n,;])\s*\(?([A-Z])[.):]\s"
    r"|\b(?i:or|as well as|maybe|perhaps|possibly|probably|(?:could|might|may)(?: also)? be"
    r"|(?:wait|actually),?(?: it(?: is|'s))?)"
    rf" (?:option )?\(?([A-Z])\b(?! [a-z])|(?:{chinese.OR}|{chinese.GUESS}|和)是?选? ?([A-Z])\b"
)
_REASON = re.compile(r"\b(?:since|because|(?<!well )as(?! the \w+$))\b(?! well)")
_OF_OTHER_OPTIONS = re.compile(r"\s*(?:both|neither|either|only)\b", re.IGNORECASE)
# A bare letter in a sentence, which may as well name a point.
_VERDICT = re.compile(
    r"^([A-Z])(?=,| +(?:is(?! +(?:wrong|incorrect|false|not)\b)|because|since)\b| 是?(?:正确|对))"
    rf"|(?:\b(?:is|[Ii]t's|be)|{chinese.IS}):?\s+([A-Z])(?=$|[,.(]| \()"
)
_OF_OPTIONS = re.compile(
    r"\b(?:answer|option|choice|result|correct|best|closest|match\w*|true|false|incorrect|(?<!a )right(?! angle)"
    r"|(?:it|that|this)(?:'s| is| \w+ be))\b|^[A-Z],? (?:because|since|as)\b|答案|正确|对的|^(?:我认为|我觉得|应该)?是",
    re.IGNORECASE,
)
_OF_POINTS = re.compile(
    r"\b(?:\w*points?|vert(?:ex|ices)|\w*cent(?:er|re)|centroid|origin|apex|intersect\w*|angle|collinear|lies?"
    r"|is (?:on|at|inside|outside|between))\b|点|圆心",
    re.IGNORECASE,
)
_LABELLED = re.compile(r"(?:(?i:option|choice) +)?(?:\(([A-Za-z])\)[.:]? *|([A-Z])(?:[):] *|\. +| +[-\u2013] +))(\S.*)")
_DENIED = re.compile(
    r",? *+\b(?:and |but )?(?:not|rather than|instead of) (?:option |choice )?\(?([A-Z])\b\)?(?:[,;]| but)?"
    r"|不[是选] ([A-Z])\b,?|\b([A-Z]) (?:选项)?(?:错误|不对),"
)
_INLINE_LABEL = re.compile(r"(?<!\S)(?:\(([A-Z])\)|([A-Z])[.):]) +")
_INDICES = re.compile(r"[0-9]{1,2}(?:\.0)?|\[[0-9](?:, ?[0-9])+\]")
# All that a sentence which selects several options may say beside their letters.
_FILLER = re.compile(
    r"\b(?:both|and|the|are|is|all|only|options?|choices?|answers?|statements?|ones|correct|right|true|choose|select"
    r"|so|thus|therefore|it|they)\b|\bI\b(?= [a-z])|[我选择项和与都是的]|正确|所以|[^\w/]",
    re.IGNORECASE,
)
_CAPITAL = re.compile(r"\b([A-HJ-Z])\b")


def as_letters(text: str) -> str | None:
    """The sorted letters of a text that is nothing but option letters: "B", "(b)", "A, C"."""
    text = plain(text)
    if match := _ONE_LETTER.fullmatch(text):
        return match[1].upper()
    if _LETTER_LIST.fullmatch(text):
        return "".join(sorted(set(re.findall(r"\b[A-Z]\b", text.upper()))))
    return None


def split_label(text: str) -> tuple[str, str] | None:
    """The letter and the rest of "B. 30", "(b) 30" or "Option B: 30"."""
    label = None if text.isalnum() else _LABELLED.fullmatch(plain(text[:MAX_ANSWER_CHARS]))
    return ((label[1] or label[2]).upper(), label[3]) if label else None


def unlabelled(choices: Sequence[str]) -> Sequence[str]:
    """The options' texts, without their letters if all begin with them."""
    texts = []
    for letter, choice in zip(ascii_uppercase, choices, strict=False):
        if not (label := split_label(choice)) or label[0] != letter:
            return choices
        texts.append(label[1])
    return texts


def true_letters(truth: str, choices: Sequence[str]) -> str | None:
    """Returns the letters of a true answer that is letters, or is spelt as one of the choices."""
    offered = ascii_uppercase[: len(choices) or None]
    letters = as_letters(truth) if len(truth) <= MAX_ANSWER_CHARS else None
    if letters and not (set(letters) <= set(offered) and (choices or re.search("[A-Z]", truth))):
        letters = None  # a variable, such as x
    if truth in choices[: len(offered)] and not (letters and len(truth) == 1):
        return offered[choices.index(truth)]
    return letters


def key(truth: str, choices: Sequence[str]) -> str | None:
    """Does what `true_letters` does, and also reads an option with its label, its value in another spelling, or its
    index from 0.
    """
    if not choices or len(truth) == 1 or truth in choices:
        letters = true_letters(truth, choices)
        if letters or not choices:
            return letters
    texts = unlabelled(choices)
    if letters := _with_own_text(truth, texts) or true_letters(truth, texts) or with_text(truth, texts):
        return letters
    if len(set(truth)) == len(truth) and set(truth) <= set(ascii_uppercase[: len(choices)]):  # "AC"
        return "".join(sorted(truth))
    if _INDICES.fullmatch(truth):
        indices = sorted({int(float(index)) for index in truth.strip("[]").split(",")})
        in_range = indices[-1] < min(len(choices), len(ascii_uppercase))
        return "".join(ascii_uppercase[index] for index in indices) if in_range else None
    return named_letters(truth, texts) or None


def named_letters(answer: str, choices: Sequence[str] = ()) -> str | None:
    """The sorted letters that the answer names; "" if it wavers or only denies some, and None if it names none."""
    return _named(Passage(answer), choices)


def chosen(answer: str, choices: Sequence[str]) -> str | None:
    """Does what `named_letters` does, but an option may also be given by its text or value, alone or in a sentence."""
    letter = _ONE_LETTER.fullmatch(plain(answer)) if len(answer) <= MAX_ANSWER_CHARS else None
    if letter and letter[1].upper() in ascii_uppercase[: len(choices) or None]:
        return letter[1].upper()
    if letters := _with_own_text(answer, choices) or with_text(answer, choices):
        return letters
    passage = Passage(answer)
    if (letters := _named(passage, choices)) is not None or not choices:
        return letters
    letter_of_text = mentioned(passage, choices)
    denied = set().union(*map(_denied, passage.statements)) & set(ascii_uppercase[: len(choices)])
    return "" if denied and letter_of_text in (None, *denied) else letter_of_text


def several(answer: str, choices: Sequence[str]) -> str | None:
    """The sorted letters of "AC", "Both A and C are correct" or "cat and dog", where several options are right."""
    passage = Passage(answer)
    listed = [sentence for sentence in passage.sentences if split_label(sentence)]
    statement = "; ".join(listed) if listed[1:] and listed == passage.sentences else "".join(passage.statements[:1])
    claim = _DENIED.sub(" ", _without_reason(statement)).strip(" []")
    parts = re.split(r",? and |[,;] *|和", claim)
    letters = {_with_own_text(part, choices) or with_text(part, choices) or "" for part in parts}
    if not all(letters):
        letters = set(_FILLER.sub("", claim))
    offered = set(ascii_uppercase[: len(choices) or None])
    return "".join(sorted(letters)) if len(letters) > 1 and letters <= offered and not passage.second_thoughts else None


def _denied(text: str) -> set[str]:
    label = _LABEL_FIRST.match(text)
    rejected = {(label[1] or label[2]).upper()} if label and REJECTION.match(text, label.end()) else set()
    return _found(_DENIED, text) | rejected


def _named(passage: Passage, choices: Sequence[str]) -> str | None:
    offered = dict(zip(ascii_uppercase, choices or [""] * len(ascii_uppercase), strict=False))
    candidates = passage.statements
    whole = chinese.spaced(plain(passage.text[:MAX_ANSWER_CHARS]))
    if _LETTER_LIST.fullmatch(whole):
        return _letters_in(whole, offered)
    if _LABEL_FIRST.match(whole):  # it outranks the explanation that follows, but not a closing "Answer:"
        candidates.insert(int("answer" in passage.text.lower()), whole)
    if not passage.concluding and _lists_options(passage.closing, offered):
        return ""
    for text in candidates + passage.opening[:1]:
        if (letters := _letters_in(text, offered)) is not None:
            if not letters and text not in passage.concluding and _explains(text, passage):
                continue
            return "" if passage.second_thoughts and len(_found(_CAPITAL, whole) & offered.keys()) > 1 else letters
    return None


def _explains(sentence: str, passage: Passage) -> bool:
    """Whether a closing sentence that names several options goes through them after the answer was given."""
    opening = "".join(passage.opening[:1])
    return (
        sentence in passage.closing
        and sentence != opening
        and len(_found(_LABEL, opening)) == 1
        and not (hedges(sentence) or GUESS.search(sentence))
    )


def _lists_options(sentences: Sequence[str], offered: dict[str, str]) -> bool:
    """Whether the last two sentences are each just an option."""
    lines = [sentence.lstrip("-*• ") for sentence in sentences[:2] if not REJECTION.search(sentence)]
    letters = {(label[1] or label[2]).upper() if (label := _LABEL_FIRST.match(line)) else line for line in lines}
    return len(letters & offered.keys()) == 2


def _letters_in(text: str, offered: dict[str, str]) -> str | None:
    text = _THEREFORE.sub("", text)
    if letters := as_letters(text):
        if not set(letters) <= offered.keys():
            return None
        if by_text := _with_own_text(text, list(offered.values())):
            return by_text
        return "" if len(letters) > 1 and re.search(r"\bor\b|/", text) else letters
    if label := _LABEL_FIRST.match(text):
        letter, rest = (label[1] or label[2]).upper(), text[label.end() :]
        if letter not in offered:
            return None
        if REJECTION.match(rest) or (label[0].strip() == letter and re.match(r"(?:\(.*,.*\)|\S+ [a-z]+ [a-z]+)", rest)):
            return None  # the second is "A (3, 4)" or "A 30° angle is formed"
        claim = _DENIED.sub(" ", _without_reason(rest))
        others = _found(_ALTERNATIVE, claim) | _listed_on(claim, offered) | _other_texts(claim, letter, offered)
        others = (others & offered.keys()) - {letter}
        # The option's own text may hold letters: "C. Both A and B".
        own_text = others and (_OF_OTHER_OPTIONS.match(rest) or maths.plainly_equal(rest, offered[letter]))
        return letter if own_text or not others else ""
    if (rest := _DENIED.sub(" ", text).strip()) != text.strip():
        return (not hedges(rest) and _letters_in(rest, offered)) or None
    text = _BRACKETED_NAME.sub(" ", text)
    if _LABEL.search(claim := _without_reason(text)):
        text = claim
    found = (_found(_LABEL, text) | _with_texts(text, offered) or _bare_letters(text, offered)) & offered.keys()
    if not found:
        return None
    return "" if len(found | (_found(_ALTERNATIVE, text) & offered.keys())) > 1 or _denies(text) else found.pop()


def _with_texts(text: str, offered: dict[str, str]) -> set[str]:
    """The labels inside a sentence that their own option's text follows: "That makes it C. Fast red"."""
    labels = ((label[1] or label[2], text[label.end() :].casefold()) for label in _INLINE_LABEL.finditer(text))
    return {letter for letter, rest in labels if offered.get(letter) and rest.startswith(offered[letter].casefold())}


def _bare_letters(text: str, offered: dict[str, str]) -> set[str]:
    """The letter of "It is C". That of "The third figure is C" counts only where the options have no texts."""
    has_texts = any(len(option) > 1 or option.isdigit() for option in offered.values())
    names_option = re.search(r"\b(?:answer|option|choice)\b", text) or not _OF_POINTS.search(text)
    return _found(_VERDICT, text) if names_option and (_OF_OPTIONS.search(text) or not has_texts) else set()


def _without_reason(text: str) -> str:
    """A reason may go through the other options. It stays if it guesses or offers a choice."""
    claim = _REASON.split(text)[0]
    return text if GUESS.search(text) or " or " in text else claim


def _other_texts(text: str, letter: str, offered: dict[str, str]) -> set[str]:
    """The options whose texts follow another's label: "(B) 30 or 40"."""
    if not offered[letter] or maths.plainly_equal(text, offered[letter]):
        return set()
    return {with_text(part.strip(), offered.values()) or letter for part in text.split(" or ", 3)}


def _listed_on(text: str, offered: dict[str, str]) -> set[str]:
    """The labels of a list that goes on: "20 (B) 30 (C) 40"."""
    labels = ((label[1] or label[2], text[label.end() :]) for label in _INLINE_LABEL.finditer(text))
    listed = [(letter, rest) for letter, rest in labels if letter in offered]
    if any(offered.values()):
        return {letter for letter, rest in listed if rest.startswith(offered[letter]) and not hedges(rest)}
    return {letter for letter, _ in listed} if len(listed) > 1 and not hedges(text) else set()


def _with_own_text(answer: str, choices: Sequence[str]) -> str | None:
    """The label of "(B) D" where the second option is "D"."""
    if not (label := split_label(answer)) or (index := ascii_uppercase.index(label[0])) >= len(choices):
        return None
    return label[0] if label[1].strip("()").casefold() == plain(choices[index]).strip("()").casefold() else None


def _denies(text: str) -> bool:
    """Whether the words before the letter hedge, or those after it reject it. Others may be the option's own."""
    label = _LABEL.search(text) or _VERDICT.search(text) or _INLINE_LABEL.search(text)
    if label is None:
        return False
    before, after = text[: label.start()] + ("is" if label[0].startswith("is") else ""), text[label.end() :]
    return hedges(before) or bool(DOUBT.search(before) or EXCLUSION.search(before) or REJECTION.match(after))


def _found(pattern: re.Pattern[str], text: str) -> set[str]:
    return {"".join(groups) for groups in pattern.findall(text)}

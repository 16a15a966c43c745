"""Where in ordinary writing an answer stands, and whether a sentence asserts it, denies it or hedges."""

import re
from functools import cached_property
from itertools import takewhile

from verl_pepo.rewards import chinese
from verl_pepo.rewards.markup import plain

# Every pattern that reads an answer sees at most this much text, which bounds its time. One that is searched for and
# begins with white space takes it possessively, or it would try each length of a long run from each of its places.
MAX_ANSWER_CHARS = 1000
_CLOSING_SENTENCES = 3  # an answer may be followed by a remark or two
_BRIEF_WORDS = 6  # a sentence this short holds an answer and no reasoning

_SENTENCE_END = re.compile(
    r"[.!](?<!\s.)(?<![\s(.][A-Z].)(?<!^[A-Z].)\s+(?=[A-Z])"  # but not after a label or an initial
    r"|\.(?<=\d [A-Z]\.)\s+|(?<=\?)\s+|\n|。"
)
_NUMBERING = re.compile(r"^ *\d{1,2}[.)] +(?=[A-Z])", re.MULTILINE)
_ANSWER_CUE = re.compile(
    r"(?:\b(?:answer|(?:correct|right|best) (?:option|choice)(?: letter)?)\s*(?:to (?:the|this|your) question\s*)?"
    r"(?:(?:is|would be|should be|will be)\b\s*:?|:)"
    r"|(?:\bans(?=:)|^answer(?: -)?(?= (?-i:[A-Z])$)|答(?=:)|答案(?:应该|应)?[是为]?|故选|^选(?!项)择?) ?:?"
    r"|####(?=[^\n#]+$))\s*",
    re.IGNORECASE,
)
_LEAD_IN = re.compile(
    r"\b(?:is|are|be|equals?(?: to)?|measures|shows|it's|get|have|so"
    r"|thus|hence|therefore|approximately|about)\b[,:]?|:\s"
    rf"|{chinese.IS}|(?<=[a-z]{{3}}), (?=[^,]{{1,20}}(?:=|≈|\\approx))",
    re.IGNORECASE,
)
# "Between" and "than" may belong to the subject: "The distance between A and B is 5".
_HEDGE = re.compile(
    r"\b(?:or|not|either|cannot)\b|n't|\b(?:between|than)\b(?!.*\b(?:is|are|equals)\b)"
    rf"|{chinese.OR}|{chinese.NEGATION}",
    re.IGNORECASE,
)
EXCLUSION = re.compile(  # of what comes next
    r"\b(?:rul\w+ out|eliminat\w+|reject\w*|exclud\w+|except|besides|other than|unlike|anything but|hardly"
    r"|differ\w* from)(?: for)?(?: an?| the)? *$",
    re.IGNORECASE,
)
_NEGATION = re.compile(
    r"\b(?:not|no|never|neither|nor|none|nothing|cannot|without|unlikely|doubt|(?:wrong|false) (?:to|that))\b"
    rf"|n['\u2019]t\b|{chinese.NEGATION}",
    re.IGNORECASE,
)
# A negation that belongs to the subject: "The net that cannot be folded is".
_RELATIVE = re.compile(
    r"\b(?:(?:that|which|who) (?!it\b|the\b|this\b)\w+(?: not| no|n['\u2019]t)?|with no|without) [\w -]{1,80}?"
    r"(?= (?:is|are)\b)|[不没][^,不没是]{1,20}的[^,不没是]{0,6}(?=是)"
)
REJECTION = re.compile(
    r"\s*+(?:is|are|was|seems|(?:would|can|must) be) (?:(?:the )?wrong|incorrect|false|impossible|ruled out|excluded"
    r"|eliminated|rejected|unlikely|too\b"
    r"|not (?:correct|right|true|it\b|possible|the (?:\w+ )?(?:answer|option|choice)))"
    r"|\s*+does ?n[o'\u2019]t (?:fit|match|work|apply)\b| ?(?:选项)?是?(?:错|不对|不正确)",
    re.IGNORECASE,
)
GUESS = re.compile(
    rf"\b(?:maybe|perhaps|possibly|might|could|may be|alternatively)\b|^or\b|{chinese.GUESS}", re.IGNORECASE
)
_RETRACTION = re.compile(
    r"(?:(?:no|but|oh),? )?(?:wait|actually|on second thoughts?|correction)\b"
    r".*(?:\d|\b(?:yes|no|it is|it's|(?-i:[A-Z]))\b)",
    re.IGNORECASE,
)
# The end of a text that is still thinking, as one that was cut off may be.
THINKS_ON = re.compile(
    r"\b(?:let me|let's) (?:re(?:check|count|read|consider|-)|double|check|verify|look|count|think)[^.!=:\n]{0,80}\Z"
    r"|(?:\A|[.!?\n] *+)(?:but )?(?:wait|hmm)\W*\Z",
    re.IGNORECASE,
)
DOUBT = re.compile(
    r"(?:\bcannot|n['\u2019]t|\b(?:can not|unable to|not able to|impossible to|not possible to|hard to|difficult to))"
    r" (?:\w+ly )?(?:be )?(?:tell|say|know|determin|decid|answer|sure|certain)|\bnot (?:sure|certain|clear|know)\b"
    r"|\b(?:unsure|unclear|uncertain|it depends)\b|\bno (?:idea|way to (?:know|tell|say))\b"
    # A refusal. "I can't see a dog" is none.
    r"|\bI(?: cannot| can ?not|(?: can| won)['\u2019]t| will not|(?: am|['\u2019]m) (?:unable|not able) to)"
    r" (?!see|find|spot)|\bI can (?:help|assist)|\bno (?:image|picture)s? (?:\w+ ){0,2}(?:provided|attached|your)"
    r"|(?:not|n['\u2019]t|unable to) (?:see|view|access|open) (?:the|an|any|your) (?:image|picture|photo)s?\b(?! of)"
    rf"|\b(?:not enough|insufficient|need more) information|{chinese.DOUBT}",
    re.IGNORECASE,
)
_CONCLUSION = re.compile(
    r"^\W*(?:therefore|thus|so|hence|finally|overall|consequently|as a result|in (?:conclusion|summary|total))\b"
    r"|^(?:所以|因此|故|∴)",
    re.IGNORECASE,
)
_ASIDE = re.compile(
    r"\W*(?:however|for (?:example|instance)|(?:please )?note|(?:this|that) is because|the other|in (?:comparison"
    r"|contrast)|unlike)\b|.*\|.*",
    re.IGNORECASE,
)
_TASK = re.compile(
    r"(?:(?:question|hint|choices|options):|(?:please )?(?:find|calculate|compute|determine|solve|choose|select)\b"
    r"|(?:please )?answer (?:the|with|using|by|in)\b|how (?:many|much)\b|(?:what|which) (?:\w+ )?(?:is|are|of)\b"
    r"|(?-i:Is|Are|Does|Was|Were|Whether) )(?!.*(?:=|\w+ \w+:) *\S+$)|\(unit:",
    re.IGNORECASE,
)
_LEAVES_OPEN = re.compile(r"\( ?_? ?\)(?! *=)|___|, (?:then )?(?:find|calculate|what is)\b[^=:]*$")
_OPTION = re.compile(r"\(?[A-Z][).] [A-Z]\w* ")
_SMALL_TALK = re.compile(r"\b(?:you|your|I|else|help|sense|why|right)\b")
_CLAUSE_END = re.compile(
    r"[,;:](?:\s+|$)|(?<!anything)\s++"
    r"(?=(?:but|because|since|while|whereas|although|so|if|when|which|rather than|instead of)\b)",
    re.IGNORECASE,
)
_SUBORDINATE = re.compile(
    r"(?:if|when|because|since|as|while|whereas|although|given|after|unlike|compared|rather than|instead of"
    r"|out of|of|among|assuming|which .* than)\b",
    re.IGNORECASE,
)
POLARITY = dict.fromkeys(("yes", "true", "yeah", "yep", *chinese.YES), True)
POLARITY |= dict.fromkeys(("no", "false", "nope", *chinese.NO), False)
_YES_NO = re.compile(
    r"(?:^|[,;:(/] *|[.!] +|\b(?:or|and|nor|so|maybe|perhaps|is|be|say|not|but) +|(?<=yes) |(?<=no) )"
    rf"[\"'\u201c]?({'|'.join(POLARITY)})[\"'\u201d]?"
    r"(?= *(?:$|[,.;:!)/\n\u2014]|[-\u2013(] ?(?!one)|(?:or|and|because|since|as|it|there|they|the|this|that|he|she|i"
    r"|yes|no)\b))",
    re.IGNORECASE,
)
_UNSURE_VERDICT = re.compile(
    r"\b(?:maybe|perhaps|possibly|probably not)\b|\bor (?:\w+ ){0,2}(?:not|\w+n't)\b|\b(?:yes|no),? or\b"
    r"|(?:not|n't) (?:be |say )?(?:yes|no)\b",
    re.IGNORECASE,
)


class Passage:
    """The assertions of a text. A question asserts nothing, and neither do the premises that lead up to one."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._ending = chinese.spaced(plain(text[-MAX_ANSWER_CHARS:]))
        *before, rest = _ANSWER_CUE.split(self._ending)
        sentences = _sentences(rest)
        self._asks = not before and _ends_in_question(sentences)
        self.sentences = [] if self._asks else [sentence for sentence in sentences if not _is_question(sentence)]
        self.announced = self.sentences[:1] if before else []  # after the last "answer is" or "Answer:"
        self.closing = self.sentences[::-1][:_CLOSING_SENTENCES]

    @property
    def statements(self) -> list[str]:
        """Where the answer may stand, likeliest first."""
        return self.announced + self.closing + self._announced_early

    @property
    def concluding(self) -> list[str]:
        return self.announced + list(filter(_CONCLUSION.match, self.closing)) + self._announced_early

    @cached_property
    def _announced_early(self) -> list[str]:
        """The answer that a long text announces before its explanation."""
        if self.announced or len(self.text) <= MAX_ANSWER_CHARS:
            return []
        return [parts[-1] for line in self.opening if len(parts := _ANSWER_CUE.split(line)) > 1 and parts[-1]][:1]

    @cached_property
    def opening(self) -> list[str]:
        """The first sentences, where a response may answer before it explains."""
        if self._asks:
            return []
        sentences = _sentences(chinese.spaced(plain(self.text[:MAX_ANSWER_CHARS])))[:_CLOSING_SENTENCES]
        return [sentence for sentence in sentences if not _is_question(sentence)]

    @cached_property
    def second_thoughts(self) -> bool:
        """Whether it is still thinking, or offers another answer after the first: "It is 4. Or maybe 5."."""
        if THINKS_ON.search(self._ending):
            return True
        brief = [sentence for sentence in self.sentences[1:] if len(sentence.split()) <= _BRIEF_WORDS]
        if brief[-1:] == self.closing[:1] and any(map(_RETRACTION.match, brief[-1:])):
            return True
        guesses = [sentence for sentence in self.sentences if GUESS.search(sentence) and not is_aside(sentence)]
        if len(self.sentences) > 1 and any(len(sentence.split()) <= _BRIEF_WORDS for sentence in guesses):
            return True
        return _tries_several(_SENTENCE_END.split(self._ending))


def stated_value(statement: str) -> str:
    """What a sentence arrives at: "" if it hedges or denies."""
    return "" if hedges(statement) else plain(_LEAD_IN.split(statement)[-1])


def hedges(statement: str) -> bool:
    return _HEDGE.search(_RELATIVE.sub("", statement)) is not None


def negates(words: str) -> bool:
    """Whether they deny what follows. "The shape that is not round is" does not."""
    return bool(_NEGATION.search(_RELATIVE.sub("", words)) or EXCLUSION.search(words))


def is_aside(sentence: str) -> bool:
    """A remark beside the answer, or a row of a table."""
    return _ASIDE.match(sentence) is not None


def main_clauses(sentence: str) -> list[str]:
    """Without the clauses that give a condition, a reason or a contrast, unless there is no other."""
    clauses = [clause for clause in _CLAUSE_END.split(sentence) if clause]
    return [clause for clause in clauses if not _SUBORDINATE.match(clause)] or clauses


def yes_or_no(passage: Passage) -> str | None:
    """The verdict, "yes" or "no". It is "" if the text gives both or doubts it, and None if it gives neither."""
    if passage.second_thoughts:
        return ""
    for sentences in (passage.announced, passage.opening[:1] + passage.sentences):
        said = {sentence: words for sentence in sentences if (words := _YES_NO.findall(sentence))}
        if verdicts := {POLARITY[word.lower()] for words in said.values() for word in words}:
            if len(verdicts) > 1 or any(map(_wavers, said)) or DOUBT.search("".join(passage.closing[:1])):
                return ""
            return "yes" if verdicts.pop() else "no"
    return None


def _wavers(sentence: str) -> bool:
    return bool(DOUBT.search(sentence) or _UNSURE_VERDICT.search(sentence))


def _tries_several(sentences: list[str]) -> bool:
    """Whether the last sentences differ only in their last word: "It is red. It is blue."."""
    ends = [sentence.strip().rpartition(" ") for sentence in sentences if sentence.strip()]
    if len(ends) < 2 or "=" in (frame := ends[-1][0]):
        return False
    if any(start != frame for start, _, _ in (ends[-2:] if frame else ends)):
        return False
    words = {word.casefold() for _, _, word in ends[-2 if frame else -3 :]}
    kinds = {(bool(re.search(r"\d", word)), len(word.strip("()")) == 1 and not word.isdigit()) for word in words}
    return len(words) > (1 if frame else 2) and len(kinds) == 1  # a value and then its letter are one answer


def _sentences(text: str) -> list[str]:
    if len(_NUMBERING.findall(text)) > 1:
        text = _NUMBERING.sub("- ", text)
    return [plain(sentence) for sentence in _SENTENCE_END.split(text) if re.search(r"\w", sentence)]


def _is_question(sentence: str) -> bool:
    if _OPTION.match(sentence):  # whose text may be a question
        return False
    return sentence.endswith(("?", "吗")) or bool(_TASK.match(sentence) or _LEAVES_OPEN.search(sentence))


def _ends_in_question(sentences: list[str]) -> bool:
    questions = list(takewhile(_is_question, reversed(sentences)))
    return bool(questions) and not any(map(_SMALL_TALK.search, questions))

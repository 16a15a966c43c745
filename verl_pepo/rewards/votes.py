"""Which of several annotators' answers count as correct."""

from collections import Counter
from collections.abc import Sequence

from verl_pepo.rewards.markup import plain, without_article
from verl_pepo.rewards.maths import numerals

_ENOUGH_VOTES = 3  # for full credit in VQA


def accepted(answers: Sequence[str]) -> list[str]:
    """A list with repeats holds votes, and an answer needs three, or as many as any other. Without, all count."""
    distinct = Counter(answers)
    if len(distinct) == len(answers):
        return list(answers)
    spellings = {answer: numerals.in_digits(without_article(plain(answer).casefold())) for answer in distinct}
    votes = Counter(spellings[answer] for answer in answers)
    needed = min(_ENOUGH_VOTES, max(votes.values()))
    return [answer for answer, _ in distinct.most_common() if votes[spellings[answer]] >= needed]

"""Which of several annotators' answers count as correct."""

from collections import Counter
from collections.abc import Sequence

from verl_pepo.rewards.markup import plain, without_article
from verl_pepo.rewards.maths import numerals
from verl_pepo.rewards.prose import POLARITY

_ENOUGH_VOTES = 3  # for full credit in VQA


def accepted(answers: Sequence[str]) -> list[str]:
    """The correct ones, the most frequent first.

    A list with repeats holds votes, of which an answer needs three, or as many as any other. In a list without repeats
    all count. Yes and no never both count, even in data that earlier releases stored without its repeats.
    """
    spellings = {answer: numerals.in_digits(without_article(plain(answer).casefold())) for answer in answers}
    votes = Counter(spellings[answer] for answer in answers)
    needed = min(_ENOUGH_VOTES, max(votes.values())) if len(spellings) < len(answers) else 1
    ranked = sorted(spellings, key=lambda answer: -votes[spellings[answer]])
    verdicts = {answer: POLARITY[spellings[answer]] for answer in ranked if spellings[answer] in POLARITY}
    opposed = {answer for answer, verdict in verdicts.items() if verdict != next(iter(verdicts.values()))}
    return [answer for answer in ranked if votes[spellings[answer]] >= needed and answer not in opposed]

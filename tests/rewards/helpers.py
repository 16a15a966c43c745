from verl_pepo.evaluation.grading import grader_of
from verl_pepo.rewards.question import Question

REPEATED = ["1", "1 ", "1, ", "1.", "0.1", "one ", "{", r"\bm{", "**a ", "_a ", "<b>", "</", "~"]
REPEATED += ["a ", "A. ", " ", "\t", "is ", "dog. "]


def tagged(answer):
    return f"<think>Let me see.</think>\n<answer>{answer}</answer>"


def repetitive(piece):
    """Responses of a model that is caught in a loop: a very long one, and one short enough to be read whole."""
    return piece * 20_000 + "x", "It is " + piece * (990 // len(piece)) + "x"


def grade(dataset, response, truth, rule="default", **details):
    return grader_of(dataset, rule)(response, Question(truth, details))

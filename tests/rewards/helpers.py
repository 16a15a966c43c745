from verl_pepo.evaluation.grading import grader_of
from verl_pepo.rewards.question import Question


def tagged(answer):
    return f"<think>Let me see.</think>\n<answer>{answer}</answer>"


def grade(dataset, reply, truth, rule="default", **details):
    return grader_of(dataset, rule)(reply, Question(truth, details))

"""Rewards that tell a random model's replies apart, or never do."""


def letters(solution_str, **_):
    share = sum(map(str.isalpha, solution_str)) / 8
    return {"score": share, "acc": share}


def constant(**_):
    return {"score": 1.0, "acc": 1.0}

"""Rewards that tell a random model's responses apart, or never do."""

import zlib


def checksum(solution_str, **_):
    share = zlib.crc32(solution_str.encode()) % 8 / 8
    return {"score": share, "acc": share}


def with_format(solution_str, **_):
    parts = checksum(solution_str)
    return parts | {"score": parts["score"] + len(solution_str) % 2}


def constant(**_):
    return {"score": 1.0, "acc": 1.0}


def sometimes_constant(solution_str, extra_info, **_):
    from tests.runs import moments

    if (instead := moments.at("reward")) is not None:
        return {"score": instead, "acc": instead}
    share = zlib.crc32(solution_str.encode()) / 2**32 if int(extra_info["index"]) % 3 else 0.5
    return {"score": share, "acc": share}

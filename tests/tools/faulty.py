"""A tool that fails in whichever way it is asked to."""

import os
import re
import time

import numpy as np
from PIL import Image

from verl_pepo.tools import tool


@tool
def act(how: str) -> object:
    """Acts.

    Args:
        how: How.
    """
    match how.split():
        case ["raise"]:
            raise KeyError("lost")
        case ["sleep"]:
            time.sleep(1000)
        case ["spin"]:  # without ever letting another thread run
            re.fullmatch("(a*)*b", "a" * 100)
        case ["exit"]:
            os._exit(1)
        case ["video"]:
            return np.zeros((4, 8, 8, 3), np.uint8)
        case ["picture", mode, width, height]:
            return "Here.", Image.new(mode, (int(width), int(height)))
        case ["say", text]:
            return bytes.fromhex(text).decode()
    return None

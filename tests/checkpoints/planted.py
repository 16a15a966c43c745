"""A harmless object that shows whether a pickle's code was run."""

from pathlib import Path


class Planted:
    """Unpickling it creates the file `mark`."""

    def __init__(self, mark):
        self.mark = str(mark)

    def __reduce__(self):
        return leave_mark, (self.mark,)


def leave_mark(file):
    Path(file).touch()

from itertools import count

import pytest

from tests.data_preprocess.files import BLUE, RED, png, read_stored, write
from verl_pepo.cli import main


class Prepare:
    """`verl-pepo prepare`, each time into a new folder unless `out` names one."""

    def __init__(self, root, capsys):
        self._folders = (root / f"out{number}" for number in count())
        self._capsys = capsys

    def __call__(self, dataset, source, *options, out=None):
        status = self._run(dataset, source, options, out)
        assert status == 0, self.stderr
        return {file.stem: read_stored(file) for file in self.out.glob("*.parquet")}

    def error(self, dataset, source, *options, out=None):
        assert self._run(dataset, source, options, out) == 2
        assert out or not self.out.exists()
        return self.stderr

    def _run(self, dataset, source, options, out):
        self.out = out or next(self._folders)
        arguments = ["prepare", dataset, "--out", self.out, *(["--source", source] if source else []), *options]
        status = main([str(argument) for argument in arguments])
        self.stdout, self.stderr = self._capsys.readouterr()
        return status


@pytest.fixture
def prepare(tmp_path, capsys):
    return Prepare(tmp_path, capsys)


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source").mkdir()
    return tmp_path / "source"


@pytest.fixture
def with_image(source):
    """The source folder, with red.png and blue.png in it."""
    write(source / "red.png", png(RED))
    write(source / "blue.png", png(BLUE))
    return source

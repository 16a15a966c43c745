import errno
import fcntl

import pytest

from verl_pepo.checkpoints.run_folder import read_record
from verl_pepo.errors import UserError
from verl_pepo.storage import locked, trim_torn_line, write_atomically


def test_a_lock_keeps_a_second_writer_out_until_it_is_released(tmp_path):
    with locked(tmp_path / "new"), pytest.raises(UserError, match="right now"), locked(tmp_path / "new"):
        pass
    with locked(tmp_path / "new"):
        pass


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with locked(tmp_path):
        assert "No locks available" in caplog.text


def test_an_interrupted_write_leaves_only_the_old_file(tmp_path):
    def pieces():
        yield "new"
        raise KeyboardInterrupt

    write_atomically(tmp_path / "file", ["old"])
    with pytest.raises(KeyboardInterrupt):
        write_atomically(tmp_path / "file", pieces())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("text", "kept"), [("", ""), ("a", ""), ("a\n", "a\n"), ("a\nb\nc", "a\nb\n")])
def test_only_a_torn_line_is_trimmed(tmp_path, text, kept):
    (tmp_path / "file").write_text(text)
    trim_torn_line(tmp_path / "file")
    assert (tmp_path / "file").read_text() == kept


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is damaged"),
        ("[1]", "is damaged"),
        ('{"config": {}}', "is damaged"),
        ('{"format_version": 1, "config": null}', "is damaged"),
        ('{"format_version": 2}', "format version 2.*Upgrade"),
    ],
)
def test_a_damaged_record_is_told_from_a_later_one(tmp_path, text, message):
    assert read_record(tmp_path) == {}
    (tmp_path / "run.json").write_text(text)
    with pytest.raises(UserError, match=message):
        read_record(tmp_path)

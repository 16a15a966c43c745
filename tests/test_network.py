import pytest

from verl_pepo.network import could_be_hub_id


@pytest.mark.parametrize("name", ["runs/missing", "model", "/model", "./model", "~/model", "a/b/c", "a/", "a/my model"])
def test_a_path_is_no_hub_id(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs").mkdir()
    assert could_be_hub_id("Qwen/Qwen2.5-VL-3B-Instruct")
    assert not could_be_hub_id(name)

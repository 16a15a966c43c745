"""The patches that save time or memory: each against the exact result, and what the library does without it."""

import pytest
import torch
from torch.testing import assert_close

from tests.processes import isolated
from tests.tiny_models import load
from tests.workers.actor_step import actor_config, as_batch, build_actor, responses
from verl_pepo.patches import mkl_products, repeated_pixels


def _products():
    """Each product with its exact value, and whether oneDNN ran."""
    if not mkl_products.apply():
        return None
    torch.manual_seed(0)
    pairs = []
    with torch.profiler.profile(acc_events=True) as profile:
        for rows in (0, 1, 16, 300):
            lefts = torch.randn(rows, 260), torch.randn(260, rows).T, torch.randn(1, 260).expand(rows, -1)
            rights = torch.randn(260, 300), torch.randn(300, 260).T, torch.randn(260, 600)[:, ::2], torch.randn(260, 3)
            for left in lefts:
                for right in (*rights, torch.randn(900, 260)[300:600].T):
                    bias, exact = torch.randn(right.shape[1]), left.double() @ right.double()
                    pairs += [(left @ right, exact), (torch.addmm(bias, left, right), exact + bias)]
                    pairs.append((torch.addmm(bias, left, right, beta=2, alpha=3), 3 * exact + 2 * bias))
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        torch.randn(4, 5) @ torch.randn(300, 300)
    return pairs, "mkldnn::_linear_pointwise" in {event.key for event in profile.key_averages()}


def test_every_layout_gives_the_product():
    if (found := isolated(_products)) is None:
        pytest.skip("this processor does not use oneDNN")
    pairs, used_onednn = found
    assert used_onednn
    for product, exact in pairs:
        assert product.is_contiguous() and product.dtype == torch.float32
        assert_close(product.double(), exact, atol=3e-4, rtol=0)


def test_torch_itself_keeps_float32_from_onednn(capfd):
    with torch.backends.mkldnn.verbose(torch.backends.mkldnn.VERBOSE_ON):
        torch.mm(torch.randn(300, 300), torch.randn(300, 300), out=torch.empty(300, 300))
    assert ",exec," not in capfd.readouterr().out


def _computes_with_the_stored_weight(config, rows, patched):
    from torch.distributed.fsdp._fully_shard._fsdp_param import FSDPParam

    if not patched:
        FSDPParam.init_all_gather_outputs = vars(FSDPParam)["init_all_gather_outputs"].__wrapped__
    worker, _ = build_actor(config)
    layer, used = worker.actor.engine.module.get_decoder().layers[0].mlp.up_proj, set()
    stored = layer.weight.to_local().data_ptr()
    layer.register_forward_hook(lambda *_: used.add(layer.weight.data_ptr()))
    worker.compute_log_prob(as_batch(rows, worker.actor.model_config.processor, compute_loss=False))
    return used == {stored}


@pytest.mark.parametrize("patched", [False, True])
def test_copied_on_one_rank(tiny, patched):
    rows = responses(load(tiny())[1], images=(0,))
    assert isolated(_computes_with_the_stored_weight, actor_config(tiny()), rows, patched) == patched


def _copies_kept_and_sent(patched):
    from transfer_queue.storage.simple_storage import StorageUnitData
    from transfer_queue.utils.serial_utils import decode, encode

    if patched:
        repeated_pixels.apply()
    storage, field = StorageUnitData(99), "multi_modal_inputs"
    for row in range(8):
        storage.put_data(decode(encode({field: [{"pixel_values": torch.full((1000,), row // 4 * 1.0)}]})), [row])
    rows = storage.get_data([field], list(range(8)))[field]
    for _ in range(2):
        message = encode(rows)
        assert [int(row["pixel_values"].sum()) for row in decode(message)] == [0] * 4 + [1000] * 4
    return len({row["pixel_values"].data_ptr() for row in rows}), len(message) - 1


def test_repeated_pixels():
    assert [isolated(_copies_kept_and_sent, patched) for patched in (False, True)] == [(8, 8), (2, 2)]

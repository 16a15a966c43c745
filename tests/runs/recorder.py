"""Loaded into a run's processes: saves the rows that the driver holds at the end of each step.

Their `response_mask` is the one that the update had.
"""

import inspect
from pathlib import Path

from wrapt import when_imported


@when_imported("verl.trainer.ppo.v1.trainer_base")
def _record(module):
    import torch
    import transfer_queue as tq

    from tests.plain import pixels_in

    update, compute_metrics, masks = module.PPOTrainer._update_actor, module.PPOTrainer._compute_metrics, {}

    def note_masks(trainer, batch, metrics):
        data = tq.kv_batch_get(batch.keys, batch.partition_id, select_fields=["response_mask"])
        masks.update({key: row.clone() for key, row in zip(batch.keys, data["response_mask"].unbind(), strict=True)})
        return update(trainer, batch, metrics=metrics)

    def save_first(trainer, batch, *args, **kwargs):
        data = tq.kv_batch_get(batch.keys, batch.partition_id)
        nested = [name for name, column in data.items() if getattr(column, "is_nested", False)]
        columns = {name: [row.clone() for row in data[name].unbind()] for name in nested}
        columns["number"] = [int(key.split("_")[1]) for key in batch.keys]  # within its group
        columns["response_mask"] = [masks[key] for key in batch.keys]
        columns["group"] = [key.partition("_")[0] for key in batch.keys]
        columns["pixels"] = [pixels_in(dict(inputs)) for inputs in data["multi_modal_inputs"]]
        rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
        folder = Path(trainer.config.trainer.default_local_dir)
        torch.save(rows, folder / f"batch_{trainer.global_steps}.pt")
        (folder / "code_location").write_text(inspect.getfile(type(trainer)))
        return compute_metrics(trainer, batch, *args, **kwargs)

    module.PPOTrainer._update_actor, module.PPOTrainer._compute_metrics = note_masks, save_first

"""Notes the most memory that the actor's tensors take in an update. A run loads it by VERL_USE_EXTERNAL_MODULES."""

import os

from wrapt import when_imported, wrap_function_wrapper

from tests.memory import actors_peak

PEAKS = "ACCEPTANCE_PEAKS"  # the variable that names the file


def _measured(update, worker, args, kwargs):
    if not worker.engine.optimizer.state:  # the first update is smaller, since Adam has no moments yet
        return update(*args, **kwargs)
    results = []
    peak = actors_peak(worker.engine, lambda: results.append(update(*args, **kwargs)))
    with open(os.environ[PEAKS], "a") as file:
        print(peak, file=file)
    return results[0]


@when_imported("verl_pepo.workers.actor")
def _install(module):
    if PEAKS in os.environ:
        wrap_function_wrapper(module.PepoTrainingWorker, "train_mini_batch", _measured)

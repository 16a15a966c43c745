"""For a run through Ray: named in `model.external_lib`, it puts the stand-ins into the processes that hold Megatron."""

from importlib import import_module

from wrapt import when_imported

from tests.megatron_engine.device import pretend_cuda


@when_imported("verl_pepo.workers.megatron.engine")
def _install(_):
    pretend_cuda()
    import_module("tests.megatron_engine.bridge")

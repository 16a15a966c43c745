"""The most memory that torch holds at once for a call, beyond what it held before."""

import os
from itertools import accumulate

import torch


def peak_bytes(function, device="cpu"):
    if device == "cuda":
        before = torch.cuda.memory_allocated()
        torch.cuda.reset_peak_memory_stats()
        function()
        return torch.cuda.max_memory_allocated() - before
    activities = [torch.profiler.ProfilerActivity.CPU]
    with torch.profiler.profile(activities=activities, profile_memory=True, acc_events=True) as profile:
        function()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    return max(accumulate(event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())))


def held(tensors):
    return sum((tensor.to_local() if hasattr(tensor, "to_local") else tensor).nbytes for tensor in tensors)


def actors_peak(engine, function):
    """The most that the actor's tensors take of the device during the call, with those that it held before."""
    if os.environ.get("VERL_PLATFORM") != "cpu":
        return torch.cuda.memory_allocated() + peak_bytes(function, "cuda")
    moments = (state[name] for state in engine.optimizer.state.values() for name in ("exp_avg", "exp_avg_sq"))
    return held(engine.module.parameters()) + held(moments) + peak_bytes(function)

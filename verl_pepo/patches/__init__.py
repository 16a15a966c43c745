"""One file per fault in veRL, vLLM or Ray that we correct.

Each has a test that shows the fault without the patch. When that test fails on a newer release, the patch goes.
"""

"""The published checkpoints that `make test-pretrained` downloads."""

import os
import subprocess
import sys

SMOLVLM, SMOLVLM2 = "HuggingFaceTB/SmolVLM-256M-Instruct", "HuggingFaceTB/SmolVLM2-256M-Video-Instruct"


def download(name):
    """The tests themselves are offline, so they find the model in the cache by its hub id."""
    code = f"import huggingface_hub as hub; hub.snapshot_download({name!r}, ignore_patterns=['onnx/*'])"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"HF_HUB_OFFLINE": "0"}, check=True)
    return name

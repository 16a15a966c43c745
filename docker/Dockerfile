# docker build -f docker/Dockerfile -t verl-pepo .
# The base gives what must be compiled, for CUDA 13.0, Python 3.12 and torch 2.11.0: flash-attn, Transformer Engine
# and Apex. Every package in requirements/megatron.txt, which holds all of gpu.txt, is brought to its pinned version.
FROM verlai/verl:vllm024.dev2

ENV RAY_USAGE_STATS_ENABLED=0 VLLM_NO_USAGE_STATS=1 HF_HUB_DISABLE_TELEMETRY=1
WORKDIR /opt/verl-pepo
# uv, since pip stops at a package of Ubuntu's that it cannot uninstall. CUTLASS's -cu13 wheel is unpacked again,
# over the files that the base image's -base wheel may have replaced.
COPY requirements/megatron.txt requirements/
RUN python3 -m pip install --no-cache-dir --break-system-packages uv==0.13.15 \
 && python3 -m uv pip install --no-cache --system --break-system-packages --no-deps --compile-bytecode \
        --reinstall-package nvidia-cutlass-dsl-libs-cu13 -r requirements/megatron.txt
COPY . .
RUN python3 -m uv pip install --no-cache --system --break-system-packages --no-deps .

WORKDIR /workspace
# A build has no driver, so the compiled libraries are linked against CUDA's stub of it.
RUN mkdir /tmp/stub \
 && ln -s /usr/local/cuda/lib64/stubs/libcuda.so /tmp/stub/libcuda.so.1 \
 && LD_LIBRARY_PATH="/tmp/stub${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}" python3 /opt/verl-pepo/docker/check_imports.py \
 && rm -r /tmp/stub
ENTRYPOINT []
CMD ["verl-pepo", "doctor", "--hardware", "gpu"]

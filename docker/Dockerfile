# docker build -f docker/Dockerfile -t verl-pepo .
# The base has CUDA 13.0, Python 3.12, torch 2.11.0, vLLM 0.24.0, flash-attn 2.8.3 and megatron-core, but not veRL.
FROM verlai/verl:vllm024.dev2

ENV RAY_USAGE_STATS_ENABLED=0 VLLM_NO_USAGE_STATS=1 HF_HUB_DISABLE_TELEMETRY=1
WORKDIR /opt/verl-pepo
COPY . .
# Megatron's bridge goes in without its requirements, which would replace the base's compiled libraries.
RUN python3 -m pip install --no-cache-dir . \
 && python3 -m pip install --no-cache-dir --no-deps megatron-bridge==0.5.1 nvidia-modelopt==0.44.0

WORKDIR /workspace
RUN python3 -c "import vllm, flash_attn; from verl.trainer.ppo.v1 import get_trainer_cls; get_trainer_cls('pepo_sync')"
ENTRYPOINT []
CMD ["verl-pepo", "doctor", "--hardware", "gpu"]

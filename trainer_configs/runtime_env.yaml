# For `ray job submit --runtime-env`. Add `--working-dir .` to upload the checkout instead of installing it.
excludes: [.git, .venv*, /build, /data, /runs]
env_vars:
  HF_HUB_DISABLE_TELEMETRY: "1"
  PYTHONUNBUFFERED: "1"
  RAY_JOB_STOP_WAIT_TIME_S: "150"  # `ray job stop` waits this long: trainer.stop_grace_s, and time to exit
  RAY_USAGE_STATS_ENABLED: "0"
  VLLM_NO_USAGE_STATS: "1"

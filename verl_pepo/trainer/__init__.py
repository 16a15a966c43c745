"""The driver: configuration, launch, the trainer and its estimators."""

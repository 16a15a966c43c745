"""PEPO on veRL's Megatron engine."""

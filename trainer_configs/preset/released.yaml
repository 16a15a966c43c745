# @package _global_
# Where the PEPO authors' released scripts differ from their paper.
algorithm:
  pepo:
    temperature: 1.8
    first_layer: 0

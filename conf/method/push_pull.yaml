# @package _global_
defaults:
  - /push_pull_schema@method

local_steps: 1  # More would only average gradients at one point.

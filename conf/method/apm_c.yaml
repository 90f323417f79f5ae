# @package _global_
defaults:
  - /apm_c_schema@method

local_steps: 1  # More would only average gradients at one point.

# @package _global_
defaults:
  - /exact_diffusion_schema@method

local_steps: 1  # More would only average gradients at one point.

# @package _global_
defaults:
  - /acc_gt_schema@method

local_steps: 1  # More would only average gradients at one point.

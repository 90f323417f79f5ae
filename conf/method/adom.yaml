# @package _global_
defaults:
  - /adom_schema@method

local_steps: 256  # Solving for the conjugate then takes few rounds.

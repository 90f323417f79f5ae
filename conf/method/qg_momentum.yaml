defaults:
  - /qg_momentum_schema@_here_

defaults:
  - /admm_schema@_here_

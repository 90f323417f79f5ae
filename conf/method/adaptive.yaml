defaults:
  - /adaptive_schema@_here_

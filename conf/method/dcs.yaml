defaults:
  - /dcs_schema@_here_

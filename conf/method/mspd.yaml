defaults:
  - /mspd_schema@_here_

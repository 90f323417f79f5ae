defaults:
  - /choco_schema@_here_

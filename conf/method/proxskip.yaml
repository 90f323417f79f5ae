defaults:
  - /proxskip_schema@_here_

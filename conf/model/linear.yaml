defaults:
  - /linear_model_schema@_here_

defaults:
  - /k_gt_schema@_here_

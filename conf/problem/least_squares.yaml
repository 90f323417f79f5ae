defaults:
  - /linear_schema@_here_

name: least_squares
loss: squared  # half the squared error
weight_decay: 0.01

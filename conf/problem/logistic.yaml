defaults:
  - /linear_schema@_here_

name: logistic
loss: logistic
weight_decay: 0.01

defaults:
  - /linear_schema@_here_

name: svm
loss: hinge
weight_decay: 0.01
class_weight: null  # balanced, or weights by label, as in '{fraud:20}'

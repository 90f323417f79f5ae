defaults:
  - /mlp_schema@_here_

hidden: [32]  # the widths of the hidden layers, each with a ReLU

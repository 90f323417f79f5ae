defaults: [common, _self_]

num_workers: 8
steps: 720
warm_up: 30    # steps; a cosine decay follows
batch_size: 4  # per worker
context: 32
budgets: [1, 8]  # torchdec's local steps. The rivals get the bytes that it sends with those.
rivals: [SparseLoCo, DiLoCo]
grids:
  centralized: {lr: [0.005, 0.01, 0.02, 0.04, 0.08]}
  torchdec: {lr: [0.01, 0.02, 0.04, 0.08, 0.16]}
  DiLoCo:
    memory: [0.0, 0.3, 0.5, 0.7, 0.9]
    outer_lr: [0.4, 0.7, 1.0, 1.4, 2.0]
    lr: [0.005, 0.01, 0.02, 0.04, 0.08]
    stretch: [1, 2]  # a factor on the fewest local steps that the budget allows
  SparseLoCo:
    lr: [0.005, 0.01, 0.02, 0.04, 0.08]
    local_steps: [1, 2, 4, 8, 16, 32]
    outer_lr: [0.4, 0.7, 1.0, 1.4, 2.0]
    memory: [0.5, 0.8, 0.95, 0.99, 1.0]
seeds: [0, 1, 2]
processes: 2

when_quick:
  steps: 2
  num_workers: 4
  budgets: [1]
  seeds: [0]
  processes: 1
  grids:
    centralized: {lr: [0.01]}
    torchdec: {lr: [0.02, 0.01]}
    DiLoCo: {lr: [0.01], memory: [0.9], outer_lr: [0.7], stretch: [1]}
    SparseLoCo: {lr: [0.01], local_steps: [2], outer_lr: [1.0], memory: [0.95]}

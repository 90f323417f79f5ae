defaults: [common, _self_]

# The first four, on other seeds, chose the constants of `one_vector`. The last two had no part in that.
models: [mlp, cnn, resnet_batch_norm, resnet_group_norm, transformer, lstm]
methods: [chosen, ring]
contestants:  # the arguments of `decentralize`, beside num_workers
  chosen: {}
  ring: {network: ring}
  gossip: {network: ring, method: gossip}
lrs:
  centralized: [0.004, 0.01, 0.025, 0.05]
  chosen: [0.035, 0.1]
  ring: [0.01]
  gossip: [0.004, 0.01, 0.025]
shards: [dirichlet, label_sorted]
alpha: 0.1
num_workers: 16
steps: 800
batch_size: 8  # per worker
warm_up: 40    # steps; a cosine decay follows
seeds: [0, 1, 2]
processes: 2

when_quick:
  models: [mlp, resnet_batch_norm]
  steps: 2
  lrs: {centralized: [0.01], chosen: [0.01]}
  seeds: [0]
  processes: 1

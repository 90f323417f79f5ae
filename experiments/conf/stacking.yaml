defaults: [common, _self_]

models: [mlp, cnn, resnet_batch_norm, resnet_group_norm, transformer, lstm, large_cnn]
batch_sizes: [4, 32]  # per worker
num_workers: 16
seconds: 0.1  # of one timing, which is at least a round
repeats: 5

when_quick: {models: [mlp, lstm], batch_sizes: [2], num_workers: 3, seconds: 0.001, repeats: 1}

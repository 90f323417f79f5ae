defaults: [common, _self_]

base: distilbert/distilgpt2  # With null, a tiny model with random weights stands in.
sites: 3
rank: 4  # of the adapter
steps: 96
evaluate_every: 48
batch: [2, 32]  # rows and tokens

when_quick: {base: null, sites: 2, steps: 8, evaluate_every: 8, batch: [1, 4]}

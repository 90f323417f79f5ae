name: custom
_target_: ???  # is called with any +data.KEY=VALUE, and returns (features, targets) or (features, targets, workers)
test_fraction: 0.2
standardize: true

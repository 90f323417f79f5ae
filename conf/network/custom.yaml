name: custom
_target_: ???      # is called with any +network.KEY=VALUE, and returns a Network
num_workers: null  # passed on, if the target names it; null: 16, or as many as the data names

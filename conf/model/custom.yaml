name: custom
_target_: ???  # is called with in_features, out_features and any +model.KEY=VALUE, and returns an nn.Module

name: custom
_target_: ???  # is called with any +method.KEY=VALUE, and returns a Method

# adaptive for a linear model. It is damped for any other, and if rounds, local_steps, lr or batch_size is given
# without a tolerance.
defaults:
  - /auto_schema@_here_

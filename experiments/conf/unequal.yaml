defaults: [common, _self_]

slowdown: 3  # of the last site
rounds: 500
timed_rounds: 40  # The others have no pauses.
local_steps: [[8, 8, 8, 8], [9, 9, 9, 3], [8, 8, 8, 2]]
trials:  # pause is the seconds that a quick site's step takes, besides its real work
  - {problem: svm, method: one_vector, pause: 0.02}
  - {problem: svm, method: tracked, pause: 0.02}
  - {problem: mlp, method: one_vector, pause: 0.02}
  - {problem: mlp, method: one_vector, pause: 0.005}

when_quick:
  rounds: 4
  timed_rounds: 3
  local_steps: [[2, 2, 2, 1]]
  trials: [{problem: svm, method: tracked, pause: 0.001}]

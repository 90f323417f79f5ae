defaults: [common, _self_]

problems:
  smooth: {data: breast_cancer, loss: logistic, weight_decay: 0.1}
  hinge: {data: breast_cancer, weight_decay: 0.1}
steps_a_round: {smooth: 1, hinge: 8}
methods:  # The last of each kind are made for changing networks.
  smooth: [extra, nids, apm_c, opapc, proxskip, k_gt, diging, acc_gt]
  hinge: [dcs, mspd, damped]
networks: [ring, star, lossy_ring, shuffled_ring, ring_and_star, rotating_star, geometric, matching]
num_workers: 16
rounds: 1000
local_steps: 8
processes: 2

when_quick:
  methods: {smooth: [extra], hinge: [mspd]}
  networks: [ring_and_star, shuffled_ring, lossy_ring]
  rounds: 5
  processes: 1

defaults: [common, benchmark, _self_]

methods: [  # on the grids of torchdec's own conf/compare.yaml
  damped, proxskip, k_gt, qg_momentum, gossip, push, dcs, mspd,
  extra, nids, diging, sonata, apm_c, acc_gt, opapc, adom_plus, zo_sadom, optimal,
]
seeds: 3
points: 10
processes: 2

when_quick:
  held_out: {odd_digits_svm: null, correlated_l1_svm: null, clusters_logistic: null}
  methods: [damped, mspd, opapc]
  seeds: 2
  points: 2
  processes: 1

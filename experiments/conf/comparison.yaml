defaults: [common, benchmark, _self_]

held_out:  # No constant of any method was chosen on these data.
  penguins_multiclass: {data: "file:penguins.csv", target: species, weight_decay: 0.001}
  penguins_quantile: {data: "file:penguins.csv", target: body_mass_g, loss: pinball, quantile: 0.75}
  odd_digits_svm: {data: "held_out:odd_digits", weight_decay: 0.001}
  correlated_l1_svm: {data: "held_out:correlated", l1: 0.003}
  friedman_lad: {data: "held_out:friedman", loss: absolute}
  clusters_logistic: {data: "held_out:clusters", loss: logistic, weight_decay: 0.001, l1: 0.001}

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

defaults: [common, benchmark, _self_]

rounds: 1000
baselines: [damped, proxskip, k_gt, nids, acc_gt]  # the comparison's best, and its best for smooth losses
seeds: 3
processes: 2

when_quick:
  held_out: {odd_digits_svm: null, correlated_l1_svm: null, clusters_logistic: null}
  baselines: [nids]
  seeds: 1
  processes: 1

defaults: [common, benchmark, _self_]

seeds: 3
processes: 2

when_quick:
  held_out: {odd_digits_svm: null, correlated_l1_svm: null, clusters_logistic: null}
  seeds: 1
  processes: 1

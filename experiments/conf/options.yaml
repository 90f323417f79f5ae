defaults: [common, benchmark, _self_]

methods: [tracked, optimal, gossip, proxskip, nids, diging, admm]
num_workers: 8
networks: [ring, matching]
processes: 2

when_quick:
  held_out: {odd_digits_svm: null, correlated_l1_svm: null, clusters_logistic: null}
  methods: [tracked]
  networks: [ring]
  processes: 1

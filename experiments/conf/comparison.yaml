defaults: [common, benchmark, _self_]

baselines: [  # on the grids of torchdec's own conf/compare.yaml
  proxskip, k_gt, qg_momentum, gossip, push, dcs, mspd, admm, extra, nids, exact_diffusion, diging, push_pull, sonata,
  apm_c, acc_gt, opapc, adom_plus, zo_sadom, optimal,
]
superseded: [adaptive, damped]  # They are not tuned.
budgets: [rounds, bytes]
seeds: 1
points: 1
processes: 2

when_quick:
  held_out: {odd_digits_svm: null, correlated_l1_svm: null, clusters_logistic: null}
  baselines: [mspd, opapc]
  superseded: [damped]
  seeds: 2
  points: 2
  processes: 1

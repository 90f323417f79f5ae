defaults: [common, benchmark, _self_]

methods: [tracked, adaptive]  # The ratio is that of the first to the last.
tolerance: 0.001
rounds: 3000
processes: 2

weak_penalties:  # The first five had a part in choosing the constants.
  cancer_svm: {data: breast_cancer, weight_decay: 1.0e-4}
  cancer_l1_svm: {data: breast_cancer, l1: 0.001}
  cancer_logistic: {data: breast_cancer, loss: logistic, weight_decay: 1.0e-4}
  wine_multiclass: {data: wine, weight_decay: 1.0e-4}
  heart_svm: {data: "file:heart_scale", weight_decay: 1.0e-4}
  a1a_svm: {data: "file:a1a", weight_decay: 1.0e-4}
  odd_digits_svm: {data: "held_out:odd_digits", weight_decay: 1.0e-4}
  correlated_svm: {data: "held_out:correlated", weight_decay: 1.0e-4}
  clusters_svm: {data: "held_out:clusters", weight_decay: 1.0e-4}
  red_wine_quantile: {data: "file:winequality-red.csv", loss: pinball, quantile: 0.1, weight_decay: 1.0e-4}

harder:
  lossy ring: {network: ring, link_loss: 0.2}
  lossy geometric: {network: geometric, link_loss: 0.2}
  100 workers: {network: geometric, workers: 100}
  cambridge: {trace: cambridge-students.tsv, window: 3600}
  hospital: {trace: Contacts_Hospital.csv, window: 3600}
  path: {network: path, connected: true}  # in every round
  barbell: {network: barbell, connected: true}
  moving hub: {network: moving_hub, connected: true}
  two moving stars: {network: two_moving_stars, connected: true}
  held matchings: {network: held_matching}
  rare bridge: {network: rare_bridge}
  one link: {network: one_link}
  ring of 64: {network: ring, workers: 64, only: held_out}
  ring of 256: {network: ring, workers: 256, only: held_out}

timed:  # beside LIBLINEAR, with these values of its tol
  a9a: {file: a9a, weight_decay: 1.0e-4, liblinear: [1.0, 0.1, 1.0e-4], repeats: 15}
  news20: {file: news20.bz2, weight_decay: 1.0e-4, liblinear: [0.1, 1.0e-4], repeats: 1}

when_quick:
  tolerance: 0.1
  rounds: 40
  processes: 1
  held_out: {odd_digits_svm: null, correlated_l1_svm: null, clusters_logistic: null}
  weak_penalties: {cancer_l1_svm: null, wine_multiclass: null, odd_digits_svm: null, correlated_svm: null}
  harder: {
    lossy ring: null, 100 workers: null, barbell: null, moving hub: null, two moving stars: null, held matchings: null,
    rare bridge: null, one link: null, ring of 64: null, ring of 256: null,
  }

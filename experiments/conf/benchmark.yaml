# The cases: every problem, with each kind of shards, on each network.
problems:
  cancer_svm: {data: breast_cancer, weight_decay: 0.01}
  cancer_l1_svm: {data: breast_cancer, l1: 0.01}
  wine_multiclass: {data: wine, weight_decay: 0.01}
  iris_multiclass: {data: iris, weight_decay: 0.001}
  diabetes_lad: {data: diabetes, loss: absolute}
  diabetes_quantile: {data: diabetes, loss: pinball, quantile: 0.9}
  heart_svm: {data: "file:heart_scale", weight_decay: 0.01}
  a1a_svm: {data: "file:a1a", weight_decay: 0.001}
  red_wine_lad: {data: "file:winequality-red.csv", loss: absolute}
held_out:  # No constant of any method was chosen on these data.
  penguins_multiclass: {data: "file:penguins.csv", target: species, weight_decay: 0.001}
  penguins_quantile: {data: "file:penguins.csv", target: body_mass_g, loss: pinball, quantile: 0.75}
  odd_digits_svm: {data: "held_out:odd_digits", weight_decay: 0.001}
  correlated_l1_svm: {data: "held_out:correlated", l1: 0.003}
  friedman_lad: {data: "held_out:friedman", loss: absolute}
  clusters_logistic: {data: "held_out:clusters", loss: logistic, weight_decay: 0.001, l1: 0.001}
shards: [label_sorted, iid]
networks: [ring, geometric, rotating_star, matching]
num_workers: 16
rounds: 300
local_steps: 8

when_quick:
  problems: {cancer_l1_svm: null, wine_multiclass: null, iris_multiclass: null, diabetes_quantile: null}
  shards: [label_sorted]
  networks: [geometric]
  rounds: 10
  local_steps: 2

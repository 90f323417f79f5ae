quick: false    # a small run that only shows that the experiment works
data_dir: null  # a folder with the files that docs/project/benchmarks/index.md lists; null: scikit-learn's data sets only

hydra:
  run:
    dir: outputs/${hydra.job.config_name}/${now:%Y-%m-%d_%H-%M-%S}

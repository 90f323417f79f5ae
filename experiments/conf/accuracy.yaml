defaults: [common, _self_]

whole: data=file data.standardize=false data.test_fraction=0
a9a: >-
  ${whole} data.path=DATA/a9a data.test_path=DATA/a9a.t problem.weight_decay=1e-3
  network.num_workers=100 faults.link_loss=0.2
trace: ${whole} data.path=DATA/a1a network=trace network.window=3600

runs:  # DATA/ stands for data_dir
  default: ""
  l1_svm: problem=l1_svm
  lad: data=diabetes problem=lad
  heart_scale: ${whole} data.path=DATA/heart_scale
  a1a: ${whole} data.path=DATA/a1a
  a9a_geometric: ${a9a}
  a9a_ring: ${a9a} network=ring
  a1a_cambridge: ${trace} network.path=DATA/cambridge-students.tsv
  a1a_hospital: ${trace} network.path=DATA/Contacts_Hospital.csv
  dna: data=file data.path=DATA/dna.scale data.test_path=DATA/dna.scale.t exact=true
  penguins: data=file data.path=DATA/penguins.csv data.target=species
  red_wine: data=file data.path=DATA/winequality-red.csv problem=lad
  news20: data=file data.path=DATA/news20.bz2 problem.weight_decay=1e-4

when_quick:
  runs: {default: rounds=10, l1_svm: null, lad: null}

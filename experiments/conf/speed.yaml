defaults: [common, _self_]

parts: [drop_in, fused, threads, against_tvopt, time_to_gap, graphs, short_run, command]
seconds: 0.1  # of one timing
repeats: 15
rows: 32561   # of the stand-in for a9a
networks: [matching, ring]
graph_sizes: [100, 10000]
short_rounds: 300

when_quick:
  parts: [drop_in, fused, threads, against_tvopt, time_to_gap, graphs, short_run]
  seconds: 0.001
  repeats: 1
  rows: 1000
  networks: [matching]
  graph_sizes: [10]
  short_rounds: 3

defaults: [common, _self_]

workers: 1000  # and ten times as many
rounds: 30     # of a run whose memory is measured
seconds: 0.4   # of one timing
repeats: 3
runs: [[matching, fused], [geometric, fused], [matching, autograd]]
isolate: true  # without a process for each point, the memory figures mean nothing

when_quick: {workers: 4, rounds: 1, isolate: false, seconds: 0.001, repeats: 1}

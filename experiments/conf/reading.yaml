defaults: [common, _self_]

rows: 32561    # as a9a has, and ten times as many
formats: [LIBSVM, CSV, zip, Parquet, xlsx, ARFF, JSON Lines, npz, trace, damaged quotes, damaged ARFF]
seconds: 0.4   # of one timing
repeats: 1
isolate: true  # without a process for each point, the memory figures mean nothing
cap_gb: 4      # the address space in which oversized files are refused; null: leave them out

when_quick: {rows: 40, isolate: false, seconds: 0.001, cap_gb: null}

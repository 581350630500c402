title: "Grippa's report: the q-gradient on CUTEst, 10 ≤ n ≤ 50"
problems:
  - {sif: all, min_n: 10, max_n: 50, bounds: false}
methods: [q_gradient, gradient]
tol: 1e-7
max_time: 600 # so long that the iterations decide, and not the machine
presets:
  two_cores: {max_time: 5}

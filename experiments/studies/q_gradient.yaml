title: "Grippa's report: the q-gradient on CUTEst, 10 ≤ n ≤ 50"
problems:
  - {sif: all, min_n: 10, max_n: 50, bounds: false}
methods: [q_gradient, gradient]
tol: 1e-7
presets:
  two_cores: {max_time: 5}

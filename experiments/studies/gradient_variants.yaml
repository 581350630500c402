title: "Grippa's report: gradient variants on CUTEst, 50 ≤ n ≤ 1000"
problems:
  - {sif: all, min_n: 50, max_n: 1000, bounds: false}
methods: [spg, cg_descent, gradient, dwgm]
tol: 1e-7
presets:
  two_cores: {max_time: 3}

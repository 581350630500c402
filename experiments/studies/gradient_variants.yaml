title: "Grippa's report: gradient variants on CUTEst, 50 ≤ n ≤ 1000"
problems:
  - {sif: all, min_n: 50, max_n: 1000, bounds: false}
methods: [spg, cg_descent, gradient, dwgm]
tol: 1e-7
max_time: 600 # so long that the iterations decide, and not the machine
presets:
  two_cores: {max_time: 3}
  without_fits: # eight fits of 3 to 6 ms an evaluation, which take hours
    problems:
      - sif: all
        min_n: 50
        max_n: 1000
        bounds: false
        without: [DIAMON2DLS, DIAMON3DLS, DMN15102LS, DMN15103LS, DMN15332LS, DMN15333LS, DMN37142LS, DMN37143LS]

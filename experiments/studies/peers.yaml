title: auto against L-BFGS-B and CG_DESCENT on CUTEst
problems:
  - {sif: all, max_n: 20000}
methods: [auto, scipy_lbfgsb_matched, scipy_lbfgsb, pycgdescent]
max_eval: 10000
max_time: 600 # so long that the evaluations decide, and not the machine
held_out: 5 # one problem in five, by a hash of its name, took no part in designing auto
traces: [ROSENBR, TORSION1]
presets:
  small: {problems: [{sif: all, max_n: 300}]}
  without_extras: {methods: [auto, scipy_lbfgsb_matched, scipy_lbfgsb]}
  small_without_fits: # those eight take longer than the other small ones together
    problems:
      - sif: all
        max_n: 300
        without: [DIAMON2DLS, DIAMON3DLS, DMN15102LS, DMN15103LS, DMN15332LS, DMN15333LS, DMN37142LS, DMN37143LS]

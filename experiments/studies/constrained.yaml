title: General constraints on CUTEst, with first derivatives
problems:
  # The files of GrattonToint/S2MPJ with up to 300 variables and constraints, of which a feasible
  # point is known. The best f is the least that SLSQP, IPOPT and two augmented Lagrangians found in
  # earlier runs. The problems are so small that compiling would take longer than solving.
  - {sif: all, constraints: true, sizes: file, evaluator: torch, best: constrained_best.csv}
methods: [auto, scipy_slsqp, ipopt, scipy_trust_constr]
tol: 1.0e-6 # the violation that counts as feasible; each solver stops by its own test
max_eval: 5000
max_time: 15
held_out: 5 # one problem in five, by a hash of its name, took no part in choosing the defaults
traces: []
presets:
  without_extras: {methods: [auto, scipy_slsqp, scipy_trust_constr]}

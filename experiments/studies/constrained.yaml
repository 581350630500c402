title: General constraints on CUTEst
problems:
  # The files of GrattonToint/S2MPJ with up to 300 variables and constraints, of which a feasible
  # point is known. The best f is the least that SLSQP, IPOPT and two augmented Lagrangians found in
  # earlier runs. The problems are so small that compiling would take longer than solving.
  - {sif: all, constraints: true, sizes: file, evaluator: torch, best: constrained_best.csv}
methods:
  - auto
  - scipy_slsqp
  - ipopt
  - {method: ipopt, name: ipopt_exact, options: {hessian: exact}}
  - {method: ipopt, name: ipopt_relaxed, options: {hessian: exact, bound_relax_factor: 1.0e-8}}
  - scipy_trust_constr
tol: 1.0e-6 # the violation that counts as feasible; each solver stops by its own test
max_eval: 5000
max_time: 15
held_out: 5 # one problem in five, by a hash of its name, took no part in choosing the defaults
traces: []
presets:
  without_extras: {methods: [auto, scipy_slsqp, scipy_trust_constr]}
  overdetermined: # more equalities than variables, which IPOPT and SLSQP do not take
    problems:
      - sif: [
          BEALENE, BIGGS6NE, BROWNBSNE, DENSCHNBNE, DEVGLA1NE, EXP2NE, GULFNE, HS25NE,
          LANCZOS1, LEVYMONE10, LEVYMONE5, LEVYMONE8, LEVYMONE9, LIARWHDNE, LUKSAN11,
          MODBEALENE, NYSTROM5, WATSONNE, YFITNE
        ]
        sizes: file
        evaluator: torch
        best: constrained_best.csv

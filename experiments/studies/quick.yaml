title: A quick comparison on the built-in problems
problems:
  - {builtin: all, bounds: false}
methods: [auto, abbmin, cg_descent, scipy_lbfgsb]
max_eval: 2000
traces: [rosenbrock, wood]

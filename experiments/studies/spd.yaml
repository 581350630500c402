title: "Grippa's report: symmetric positive definite systems"
problems:
  - matrices: all
methods:
  - linear_dwgm
  - {method: linear_cg, options: {beta: conjugate}}
  - spg
tol: 1e-7

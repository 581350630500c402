title: "Grippa's report: symmetric positive definite systems"
problems:
  - matrices: all
methods:
  - dwgm
  - {method: cg, options: {beta: conjugate}}
  - spg
tol: 1e-7

title: Large constrained problems of CUTEst, with exact Hessians
problems:
  # 136 problems of the study `constrained` list a size of 1,000 to 50,000 variables. These are every
  # second one by name, at the least such size. The others served to develop the interior point.
  - {sif: [ARTIF, BLOWEYA, BROYDN3D, CYCLIC3, DIXCHLNV, GILBERT, LUKVLE10, LUKVLE4, LUKVLE5, LUKVLE9, LUKVLI10, LUKVLI2, LUKVLI4, LUKVLI9, NCVXQP2, NCVXQP5, NCVXQP7, NCVXQP9, QINGNE, SOSQP1, SSBRYBNDNE, n10FOLDTR], params: {N: 1000}, evaluator: torch}
  - {sif: [CATMIX], params: {NH: 400}, evaluator: torch}
  - {sif: [CBRATU3D], params: {P: 10}, evaluator: torch}
  - {sif: [CLNLBEAM], params: {NI: 500}, evaluator: torch}
  - {sif: [COSHFUN], params: {M: 2000}, evaluator: torch}
  - {sif: [CYCLOOCT], params: {P: 1000}, evaluator: torch}
  - {sif: [DRCAVTY3], params: {M: 31}, evaluator: torch}
  - {sif: [DTOC1L, DTOC1NB, DTOC2], params: {N: 100, NX: 5, NY: 10}, evaluator: torch}
  - {sif: [DTOC4, HAGER3, READING2], params: {N: 500}, evaluator: torch}
  - {sif: [EIGENA, EIGENACO, EIGENBCO], params: {N: 50}, evaluator: torch}
  - {sif: [FERRISDC], params: {n: 100, k: 10}, evaluator: torch}
  - {sif: [HANGING], params: {NX: 20, NY: 30}, evaluator: torch}
  - {sif: [HUESmMOD, SCW2], params: {K: 1000}, evaluator: torch}
  - {sif: [JANNSON4], params: {N: 10000}, evaluator: torch}
  - {sif: [LIPPERT1], params: {NX: 40, NY: 40}, evaluator: torch}
  - {sif: [LISWET10, LISWET12, LISWET4, LISWET7, LISWET9], params: {N: 2000, K: 4}, evaluator: torch}
  - {sif: [LUKVLE13], params: {N: 9998}, evaluator: torch}
  - {sif: [LUKVLE16, LUKVLE18, LUKVLI12, LUKVLI15, LUKVLI17], params: {N: 9997}, evaluator: torch}
  - {sif: [LUKVLI6], params: {N: 9999}, evaluator: torch}
  - {sif: [MINPERM], params: {N: 10}, evaluator: torch}
  - {sif: [MOSARQP1], params: {N: 2500, M: 90}, evaluator: torch}
  - {sif: [MSQRTA], params: {P: 32}, evaluator: torch}
  - {sif: [ORTHRDM2], params: {NPTS: 2000}, evaluator: torch}
  - {sif: [ORTHREGA], params: {LEVELS: 5}, evaluator: torch}
  - {sif: [ORTHREGE], params: {NPTS: 2500}, evaluator: torch}
  - {sif: [ORTHRGDM], params: {NPTS: 500}, evaluator: torch}
  - {sif: [RDW2D51F, RDW2D52B], params: {N: 32}, evaluator: torch}
  - {sif: [SEMICON1], params: {N: 1000, LN: 900}, evaluator: torch}
  - {sif: [SPINOP], params: {N: 45}, evaluator: torch}
  - {sif: [TRAINH], params: {N: 501}, evaluator: torch}
  - {sif: [YAO], params: {P: 2000, k: 4}, evaluator: torch}
methods: [auto, {method: ipopt, name: ipopt_exact, options: {hessian: exact}}]
tol: 1.0e-6 # the violation that counts as feasible; each solver stops by its own test
max_iter: 3000
max_time: 30
traces: []
presets:
  without_extras: {methods: [auto]}

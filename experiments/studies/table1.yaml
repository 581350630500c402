title: The thesis's Table 1
problems:
  - sizes: usual
    sif: &all [
      YATP1CLS, YATP1LS, YATP2CLS, YATP2LS, CYCLIC3LS, DEGTRID, DEGTRID2, INDEFM, OSCIGRAD,
      BOXPOWER, MODBEALE, BOX, DIXON3DQ, POWER, SPARSQUR, FMINSRF2, FMINSURF, NCB20, ARWHEAD,
      BDEXP, BDQRTIC, BROYDN3DLS, BROYDN7D, BROYDNBDLS, BRYBND, CRAGGLVY, DQDRTIC, DQRTIC,
      ENGVAL1, FLETBV3M, FLETCBV2, FREUROTH, GENHUMPS, LIARWHD, MOREBV, NCB20B, NONCVXU2,
      NONDIA, NONDQUAR, NONSCOMP, POWELLSG, QUARTC, SCHMVETT, SINQUAD, SPARSINE, SROSENBR,
      SSBRYBND, TESTQUAD, TOINTGSS, TQUARTIC
    ]
methods: [spg, abb, abbmin, dai_kou]
published: thesis_table1.csv
max_time: 600 # so long that the iterations decide, and not the machine
presets:
  two_cores: {max_time: 8}
  up_to_10000: {problems: [{sif: *all, sizes: usual, max_n: 10000}]}

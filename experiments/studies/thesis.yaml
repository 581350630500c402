title: "Ferreira's thesis: SPG, ABB, ABBmin and Dai–Kou on CUTEst"
problems:
  - sif: all
methods: [spg, abb, abbmin, dai_kou, epoch_bb]
traces: [GAUSS2LS]
published: thesis_table1.csv
max_time: 600 # so long that the iterations decide, and not the machine
presets:
  two_cores: {max_time: 2}
  two_minutes: {max_time: 120}

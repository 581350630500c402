title: "Grillo and Santos: accelerated methods on 400 quadratics, from three starts"
problems:
  - generated: clustered
    params:
      n: [10, 200, 500, 1000, 2000]
      clusters: [1, 2, 3, 4, 5]
      isolate_low: [false, true]
      isolate_high: [false, true]
      tightness: [0, 0.3, 0.6, 0.9]
      start: [0, 1, 2]
methods:
  - heavy_ball_adaptive
  - {method: gonzaga_karas, options: {L: 1000}}
  - nesterov07
  - {method: nesterov83, options: {L: 1000, mu: 1}}
norm: 2
max_iter: 2000
traces: [clustered n=500 clusters=3 isolate_low=False isolate_high=False tightness=0.6 start=0]

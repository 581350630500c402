defaults:
  - _self_
  - optimizer: bb
  - model: mlp
  - data: mnist
  - experiment: null
  - override hydra/job_logging: none

momentum: true
# What momentum=true means: velocity | damped | printed | source (see docs/training.md).
momentum_reading: velocity
seed: 0
epochs: 50
batch_size: 128
validation: null # a share of the training set to hold out, such as 0.1; a sweep then chooses by it
resume: false
progress: true

optimizer:
  _target_: null # any torch optimizer, such as torch.optim.RMSprop; optimizer.NAME=VALUE is its argument

model:
  _target_: null # your own module, such as mine.Net; +model.NAME=VALUE adds an argument

data:
  _target_: null # your own dataset, likewise
  root: null # then $SPECGRAD_DATA, then the user's cache
  download: true

trainer:
  accelerator: cpu # or cuda, mps, auto
  devices: 1 # more than one runs DDP
  threads: 1 # torch's CPU threads in each process

# Lists of values here train every combination as one batched model.
stack:
  optimizer: null
  momentum: null
  seed: null
  rule: null
  lr: null
  beta: null
  tau0: null
  tau_min: null
  tau_max: null

hydra:
  output_subdir: null # a job writes .hydra/ itself, once nothing can refuse it
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}_sweep
  job:
    name: train
    chdir: false
  hydra_logging:
    root:
      level: WARNING # other libraries are talkative
    loggers:
      hydra:
        level: INFO
  callbacks:
    report:
      _target_: specgrad.training.launch.ReportAfterSweep
  help:
    app_name: specgrad-train
    header: |
      specgrad-train, or python train.py, trains a classifier. Set an option by KEY=VALUE.

      == Examples ==
      The thesis's BB with momentum on MNIST; then AutoBB on a larger network:
        specgrad-train optimizer=bb momentum=true
        specgrad-train optimizer=auto 'model.hidden=[128,64]' model.activation=relu model.loss=cross_entropy
      Your own step rule, from mine.py in this folder; then any torch optimizer:
        specgrad-train optimizer=bb optimizer.rule=mine:geometric
        specgrad-train optimizer._target_=torch.optim.RMSprop optimizer.lr=0.001
      A sweep, which ends in OUT/report.html; then the same with a further seed:
        specgrad-train -m optimizer=sgd,bb optimizer.rule=bb1,bb2 seed=0,1 hydra.sweep.dir=OUT
        specgrad-train -m optimizer=sgd,bb optimizer.rule=bb1,bb2 seed=0,1,2 hydra.sweep.dir=OUT resume=true
      The thesis's 20 runs at once, as one batched model:
        specgrad-train experiment=thesis_stacked
      The curves of all runs, also while they train:
        tensorboard --logdir outputs
    footer: |
      docs/training.md explains these options, and --hydra-help those of Hydra.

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

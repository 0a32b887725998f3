defaults:
  - _self_
  - data: table
  - latent: auto
  - balance: auto
  - trainer: variational
  - logger: csv
  - callbacks: none
  - baseline: none
  - launcher: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

logger:
  _target_: null  # any of Lightning's loggers, with its arguments as +logger.KEY=VALUE

policies: []  # as --policy takes them; by default, always each treatment
questions:  # as the options of `torchbal evaluate` with these names
  at: []
  quantiles: []
  trend: false
  effects: false
  correction: null
metric: null  # a column of summary.csv for a sweeper to optimize, such as held_out_likelihood, or a list of them
repairs: true
seed: 0
device: cpu
checkpoint_every: 1  # epochs
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  output_subdir: null
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  job:
    name: torchbal
  callbacks:
    gather:
      _target_: torchbal.experiments.sweeps.RankSweep
  help:
    template: |
      Usage: torchbal train [KEY=VALUE]... [--config-dir DIR] [--multirun]

      Train a posterior and any baselines, and evaluate. Repeat a command with the same output_dir to resume it.

        torchbal train data.path=log.csv data.treatment=t data.outcome=y "data.proxies='q*'" output_dir=run
        torchbal train data=scenario data.scenario=nonlinear latent=factor,vae --multirun

      Groups (GROUP=OPTION; logger, callbacks and baseline also take a list):

      $APP_CONFIG_GROUPS
      Keys (KEY=VALUE):

      $CONFIG
      Use --hydra-help for Hydra's own flags.

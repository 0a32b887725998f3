defaults:
  - _self_
  - scenario: null  # one scenario, in place of the list `scenarios`
  - data: table  # with data.path, your own log takes the place of the scenarios
  - posterior: oracle
  - kernel: rbf
  - latent: auto
  - balance: auto
  - trainer: default
  - logger: none  # this and the callbacks see the training of neural function classes
  - callbacks: none
  - launcher: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

scenarios: [step]
methods: [optz, ips]  # files of the group `method`, or DIRECT_WEIGHTING for a doubly robust pair
sizes: [500]
replicates: 16
gammas: [0.2]
seed: 0
fresh: false  # train networks on independent simulated logs, as the paper did, instead of cross-fitting
compare_with_paper: false
metric: null  # a column of summary.csv for a sweeper to optimize, such as rmse, or a list of them

# For your own log. Policies are written as --policy takes them.
policy: null  # by default, each later treatment against the first
reference: null  # a policy whose value is subtracted
truth: null  # the true answer, if it is known
table_methods: [  # in place of `methods`, unless that is given
  evaluator, variant/unrepaired, variant/bridge, peer/least_squares, peer/two_stage, peer/structural,
  simplex_optz, optx_tuned, ips, dirx, dirz, dirx_ips, dirz_optz,
]

output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
device: cpu
devices: null  # a list, such as [cuda:0, cuda:1], in place of `device`. Each gets a process
workers: 1  # processes
batch_size: null  # replicates solved together: 32 by default, or 128 if `batched` is the only method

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
      _target_: torchbal.experiments.sweeps.GatherSweep
  help:
    template: |
      Usage: torchbal run [KEY=VALUE]... [--config-dir DIR] [--multirun]

      Compare methods on simulated logs, or on your own. Repeat a command with the same output_dir to resume it.

        torchbal run experiment=paper workers=2 output_dir=paper
        torchbal run scenario=step 'sizes=[2000]' 'methods=[optz,ips]' replicates=64
        torchbal run data.path=log.csv data.treatment=t data.outcome=y "data.proxies='q*'"

      Groups (GROUP=OPTION, but list methods as 'methods=[A,B]'):

      $APP_CONFIG_GROUPS
      Keys (KEY=VALUE):

      $CONFIG
      Use --hydra-help for Hydra's own flags.

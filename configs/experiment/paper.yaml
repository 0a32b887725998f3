# @package _global_
# Every table of Bennett and Kallus (2019), and the methods and pairs that it leaves out.
scenarios: [step, exp, cubic, linear]
sizes: [200, 500, 1000, 2000]
replicates: 64
gammas: [0.001, 0.2, 1.0, 5.0]
fresh: true
compare_with_paper: true
methods: [
  optz, simplex_optz, optx, optx_tuned, ips, dirx, dirz, dirz_pooled, evaluator,
  dirx_optz, dirx_simplex_optz, dirx_optx, dirx_optx_tuned, dirx_ips,
  dirz_optz, dirz_simplex_optz, dirz_optx, dirz_optx_tuned, dirz_ips,
  dirz_pooled_optz, dirz_pooled_simplex_optz, dirz_pooled_optx, dirz_pooled_optx_tuned, dirz_pooled_ips,
]

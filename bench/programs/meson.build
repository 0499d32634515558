math_dep = cc.find_library('m')
bench_common = declare_dependency(
  link_with: static_library('bench-common', 'common.c'), dependencies: math_dep)

bench_load = executable('load', 'load.c', 'connection.c', dependencies: bench_common)
shared_module('clock', 'clock.c', name_prefix: '')

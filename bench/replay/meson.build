# The model is shared with the policies' tests. Include it as "replay/NAME.h".
replay_model = static_library('replay-model', 'machine.c', 'pattern.c', 'run.c',
  include_directories: bench_include, dependencies: core_dep)
replay_dep = declare_dependency(
  link_with: replay_model, include_directories: bench_include, dependencies: core_dep)

replay = executable('replay', 'main.c', dependencies: replay_dep)

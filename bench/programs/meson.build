bench_common = declare_dependency(
  link_with: static_library('bench-common', 'common.c',
    include_directories: [bench_include, internal_include]),
  include_directories: [bench_include, internal_include], dependencies: cc.find_library('m'))

bench_load = executable('load', 'load.c', 'connection.c', 'frontier.c', 'keys.c', 'paced.c',
  dependencies: bench_common)
bench_clock = shared_module('clock', 'clock.c', name_prefix: '')

executable('alloc', 'alloc.c', dependencies: [bench_common, dependency('threads')])
bench_no_userfaultfd = executable('no-userfaultfd', 'no_userfaultfd.c')
executable('graph', 'graph.c', dependencies: bench_common)
executable('bare-codec', 'bare_codec.c', dependencies: [bench_common, core_dep])
executable('bare-fault', 'bare_fault.c', dependencies: [bench_common, dependency('threads')])
executable('bare-read', 'bare_read.c', dependencies: bench_common)
executable('pages', 'pages.c', dependencies: [bench_common, tier_dep, dependency('threads')])
bench_migrate = executable('migrate', 'migrate.c', c_args: '-O3', dependencies: [bench_common, tier_dep])
executable('placement', 'placement.c', dependencies: [bench_common, tier_dep])
executable('sparse', 'sparse.c', dependencies: bench_common)

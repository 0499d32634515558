thread_test = executable('own_threads', 'own_threads.c', link_with: wrapper_harness,
  include_directories: [internal_include, include_directories('../interpose')],
  c_args: '-fno-builtin',
  dependencies: [wrapper_deps, cc.find_library('m'), dependency('liburcu-bp')])
foreach mechanism : mechanisms
  test('own-threads-' + mechanism, under, args: [mechanism, thread_test],
    env: ['TIER_POLICY=static', 'LD_PRELOAD=' + libtier.full_path()],
    suite: ['threads', 'quick', mechanism], timeout: 240)
endforeach

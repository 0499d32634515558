wrapper_harness = static_library('wrapper-harness', 'harness.c',
  dependencies: [support_dep, tier_dep])
wrapper_deps = [support_dep, tier_dep, dependency('threads')]

early = declare_dependency(
  link_with: shared_library('early', 'early.c', link_args: '-Wl,-z,initfirst'))

# Name, further dependencies, and the ways in which libtier comes into the program.
wrapper_tests = [
  ['calls', [], ['linked', 'preloaded']],
  ['locks', [], ['linked', 'preloaded']],
  ['async', [dependency('liburing'), cc.find_library('aio')], ['linked', 'preloaded']],
  ['signals', [], ['linked', 'preloaded']],
  ['stacks', [], ['linked', 'preloaded']],
  ['processes', [early], ['linked', 'preloaded']],
  ['storm', [], ['linked', 'preloaded']],
  ['own_malloc', [cc.find_library('jemalloc_pic', static: true), cc.find_library('m')],
   ['preloaded']],
]
if cpu == 'aarch64'
  wrapper_tests += [['arm64', [], ['preloaded']]]
endif

foreach entry : wrapper_tests
  program = executable(entry[0], entry[0] + '.c',
    link_with: wrapper_harness, dependencies: wrapper_deps + entry[1])
  foreach mechanism : mechanisms
    foreach way : entry[2]
      test('-'.join(entry[0], way, mechanism), under, args: [mechanism, program],
        suite: ['interpose', mechanism], timeout: 120,
        env: ['TIER_POLICY=static'] +
          (way == 'preloaded' ? ['LD_PRELOAD=' + libtier.full_path()] : []))
    endforeach
  endforeach
endforeach

# The shared test code refers to libtier, in functions that this program does not call.
late = executable('late', 'late.c', '../support/cold.c', dependencies: cmocka_dep,
  include_directories: [public_include, include_directories('..')],
  c_args: '-ffunction-sections', link_args: '-Wl,--gc-sections')
foreach mechanism : mechanisms
  test('dlopen-' + mechanism, under, args: [mechanism, late, libtier],
    suite: ['interpose', mechanism], env: 'GLIBC_TUNABLES=glibc.rtld.optional_static_tls=4096')
endforeach

test('system-calls', find_program('python3'), args: ['-B', files('system_calls.py'), libtier],
  suite: ['interpose', 'quick'])

deep_bound = shared_module('deep-bound', 'deep_bound.c', c_args: '-fno-builtin')
lookups = executable('lookups', 'lookups.c', link_with: wrapper_harness, dependencies: wrapper_deps,
  c_args: ['-fno-builtin', '-DDEEP_BOUND="@0@"'.format(deep_bound.full_path())])
sandboxes = executable('sandboxes', 'sandboxes.c', link_with: wrapper_harness,
  include_directories: internal_include, dependencies: wrapper_deps + dependency('libseccomp'))
foreach mechanism : mechanisms
  foreach name, program : {'lookups': lookups, 'sandboxes': sandboxes}
    test(name + '-' + mechanism, under, args: [mechanism, program], depends: deep_bound,
      env: ['TIER_POLICY=static', 'LD_PRELOAD=' + libtier.full_path()],
      suite: ['interpose', 'quick', mechanism], timeout: 120)
  endforeach
endforeach

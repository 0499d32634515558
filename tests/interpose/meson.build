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

foreach entry : wrapper_tests
  program = executable(entry[0], entry[0] + '.c',
    link_with: wrapper_harness, dependencies: wrapper_deps + entry[1])
  foreach engine : engines
    foreach way : entry[2]
      test('@0@ @1@ @2@'.format(entry[0], engine, way), program, suite: 'interpose', timeout: 120,
        env: ['TIER_ENGINE=' + engine, 'TIER_POLICY=static'] +
          (way == 'preloaded' ? ['LD_PRELOAD=' + libtier.full_path()] : []))
    endforeach
  endforeach
  test(entry[0] + ' mprotect without userfaultfd', no_userfaultfd, suite: 'interpose', timeout: 120,
    args: ['LD_PRELOAD=' + libtier.full_path(), program],
    env: ['TIER_ENGINE=mprotect', 'TIER_POLICY=static'])
endforeach

# The shared test code refers to libtier, in functions that this program does not call.
late = executable('late', 'late.c', '../support/cold.c', dependencies: cmocka_dep,
  include_directories: [public_include, include_directories('..')],
  c_args: '-ffunction-sections', link_args: '-Wl,--gc-sections')
foreach engine : engines
  test('dlopen ' + engine, late, args: libtier, suite: 'interpose',
    env: ['TIER_ENGINE=' + engine, 'GLIBC_TUNABLES=glibc.rtld.optional_static_tls=4096'])
endforeach

cmocka_dep = dependency('cmocka')

# Code that several suites share. Include it as "support/NAME.h".
support = static_library('tier-test-support', 'support/cold.c',
  include_directories: public_include, dependencies: cmocka_dep)
support_dep = declare_dependency(
  link_with: support, include_directories: include_directories('.', '../libtier'),
  dependencies: cmocka_dep)

# The library without its wrappers, under a kernel that can be made to fail or to lack features.
fixture = static_library('tier-test-fixture', 'support/fixture.c', 'support/host.c',
  'support/kernel.c', dependencies: [core_dep, support_dep])
fixture_dep = declare_dependency(
  link_whole: fixture, link_args: '-Wl,--wrap=sys_call', dependencies: [core_dep, support_dep])

# The programs that are built on the fixture, by name. The guest runs some of them too.
runtime_tests = {}

# A test that depends on how pages are hidden is registered once for each of these, in the suite of
# that name: test('NAME-' + mechanism, under, args: [mechanism, program], suite: [..., mechanism])
mechanisms = ['uffd', 'sigbus', 'sigsegv']
mechanism_check = executable('mechanism', 'support/mechanism.c', dependencies: fixture_dep)
under = executable('under', 'support/under.c', link_args: '-static', link_depends: mechanism_check,
  c_args: '-DMECHANISM_CHECK="@0@"'.format(mechanism_check.full_path()),
  override_options: 'b_sanitize=none')

# A folder for each of the library's, then those that test the whole.
foreach suite : ['os', 'store', 'policy', 'settings', 'space', 'engine', 'move', 'background', 'vm',
                 'control', 'runtime', 'heap', 'interpose', 'cli', 'system', 'threads',
                 'faults', 'programs', 'model', 'guest']
  subdir(suite)
endforeach

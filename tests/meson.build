cmocka_dep = dependency('cmocka')

# Code that several suites share. Include it as "support/NAME.h".
support = static_library('tier-test-support', 'support/cold.c',
  include_directories: public_include, dependencies: cmocka_dep)
support_dep = declare_dependency(
  link_with: support, include_directories: include_directories('.'), dependencies: cmocka_dep)

# Tests of the running library are registered once for each of these, with TIER_ENGINE set.
engines = ['uffd', 'mprotect']

foreach suite : ['os', 'store', 'policy', 'space', 'runtime', 'heap', 'interpose', 'cli', 'system',
                 'model', 'guest']
  subdir(suite)
endforeach

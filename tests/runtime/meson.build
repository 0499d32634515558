# Each program, with the library's functions that it stands in front of.
runtime_programs = {
  'api': [],
  'background': [],
  'corruption': ['pool_alloc'],
  'failures': ['sys_call'],
  'huge': [],
  'migration': [],
  'races': ['transaction_begin', 'transaction_copy', 'transaction_commit'],
}

fixture = static_library('tier-test-fixture', 'fixture.c', 'host.c',
  dependencies: [core_dep, support_dep])

runtime_tests = {}
foreach name, wrapped : runtime_programs
  wrap_args = []
  foreach function : wrapped
    wrap_args += '-Wl,--wrap=' + function
  endforeach
  program = executable('test_' + name, 'test_@0@.c'.format(name),
    dependencies: [core_dep, support_dep], link_whole: fixture, link_args: wrap_args)
  runtime_tests += {name: program}
  foreach engine : engines
    test('@0@ (@1@)'.format(name, engine), program, env: {'TIER_ENGINE': engine},
      suite: ['runtime', 'sanitize'], timeout: 120)
  endforeach
endforeach

# Each program, with the library's functions that it stands in front of.
runtime_programs = {
  'api': [],
  'background': ['sys_now_ns'],
  'corruption': ['pool_alloc'],
  'failures': [],
  'huge': [],
  'misreported': ['userfault_move'],
  'migration': [],
  'races': ['transaction_begin', 'transaction_copy', 'transaction_commit', 'chunks_before_fork'],
}

# An engine, and what kernel.c hides from it.
lesser_kernels = [['uffd', 'move'], ['mprotect', 'move'], ['mprotect', 'userfaultfd']]

# ThreadSanitizer allows no threads in a forked child.
forking_programs = ['failures', 'races']

fixture = static_library('tier-test-fixture', 'fixture.c', 'host.c', 'kernel.c',
  dependencies: [core_dep, support_dep])

runtime_tests = {}
foreach name, wrapped : runtime_programs
  wrap_args = ['-Wl,--wrap=sys_call']
  foreach function : wrapped
    wrap_args += '-Wl,--wrap=' + function
  endforeach
  program = executable('test_' + name, 'test_@0@.c'.format(name),
    dependencies: [core_dep, support_dep], link_whole: fixture, link_args: wrap_args)
  runtime_tests += {name: program}
  foreach engine : engines
    test('@0@ (@1@)'.format(name, engine), program, env: {'TIER_ENGINE': engine},
      suite: ['runtime', name in forking_programs ? 'address' : 'sanitize'], timeout: 240)
  endforeach
  foreach kernel : name in ['failures', 'huge', 'migration', 'races'] ? lesser_kernels : []
    test('@0@ (@1@, no @2@)'.format(name, kernel[0], kernel[1]), program,
      env: {'TIER_ENGINE': kernel[0], 'TEST_HIDE': kernel[1]}, suite: 'runtime', timeout: 240)
  endforeach
endforeach

# Each program, with the library's functions that it stands in front of.
move_programs = {
  'corruption': ['pool_alloc'],
  'copies': ['store_put', 'store_matches', 'transaction_begin'],
  'failures': [],
  'huge': [],
  'misreported': ['userfault_move'],
  'migration': [],
  'races': ['transaction_begin', 'transaction_copy', 'transaction_commit', 'chunks_before_fork'],
  'sweep': ['sweep_allow', 'sweep_end_epoch'],
}

# An engine, and what support/kernel.c hides from it.
lesser_kernels = [['uffd', 'move'], ['mprotect', 'move'], ['mprotect', 'userfaultfd']]

# ThreadSanitizer allows no threads in a forked child.
forking_programs = ['copies', 'failures', 'races']

foreach name, wrapped : move_programs
  wrap_args = []
  foreach function : wrapped
    wrap_args += '-Wl,--wrap=' + function
  endforeach
  program = executable('test_' + name, 'test_@0@.c'.format(name),
    dependencies: fixture_dep, link_args: wrap_args)
  runtime_tests += {name: program}
  foreach engine : engines
    test('@0@ (@1@)'.format(name, engine), program, env: {'TIER_ENGINE': engine},
      suite: ['move', 'quick', name in forking_programs ? 'address' : 'sanitize'], timeout: 240)
  endforeach
  foreach kernel : name in ['copies', 'failures', 'huge', 'migration', 'races'] ? lesser_kernels : []
    test('@0@ (@1@, no @2@)'.format(name, kernel[0], kernel[1]), program,
      env: {'TIER_ENGINE': kernel[0], 'TEST_HIDE': kernel[1]}, suite: 'move', timeout: 240)
  endforeach
endforeach

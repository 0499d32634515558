# Each program, with the library's functions that it stands in front of.
move_programs = {
  'corruption': ['pool_alloc'],
  'copies': ['store_put', 'store_matches', 'transaction_begin'],
  'failures': [],
  'huge': [],
  'misreported': ['userfault_move'],
  'migration': [],
  'races': ['transaction_begin', 'transaction_copy', 'transaction_commit', 'world_stop_movers'],
  'window': ['store_put'],
}

# These also run on a kernel without UFFDIO_MOVE, which support/kernel.c imitates.
without_move = ['copies', 'failures', 'huge', 'migration', 'races', 'window']

# ThreadSanitizer allows no threads in a forked child.
forking_programs = ['copies', 'failures', 'races', 'window']

foreach name, wrapped : move_programs
  wrap_args = []
  foreach function : wrapped
    wrap_args += '-Wl,--wrap=' + function
  endforeach
  program = executable('test_' + name, 'test_@0@.c'.format(name),
    dependencies: fixture_dep, link_args: wrap_args)
  runtime_tests += {name: program}
  foreach mechanism : mechanisms
    test(name + '-' + mechanism, under, args: [mechanism, program], timeout: 240,
      suite: ['move', 'quick', name in forking_programs ? 'address' : 'sanitize', mechanism])
    if name in without_move and mechanism != 'sigsegv'
      test('-'.join(name, mechanism, 'without-move'), under, args: [mechanism, program],
        env: {'TEST_HIDE': 'move'}, suite: ['move', mechanism], timeout: 240)
    endif
  endforeach
endforeach

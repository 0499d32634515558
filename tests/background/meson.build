program = executable('test_background', 'test_background.c', dependencies: fixture_dep,
  link_args: '-Wl,--wrap=sys_now_ns')
runtime_tests += {'background': program}
foreach mechanism : mechanisms
  test('background-' + mechanism, under, args: [mechanism, program],
    suite: ['background', 'sanitize', mechanism], timeout: 240)
endforeach

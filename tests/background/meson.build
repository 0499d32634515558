program = executable('test_background', 'test_background.c', dependencies: fixture_dep)
runtime_tests += {'background': program}
foreach mechanism : mechanisms
  test('background-' + mechanism, under, args: [mechanism, program],
    suite: ['background', 'sanitize', mechanism], timeout: 240)
endforeach

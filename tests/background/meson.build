program = executable('test_background', 'test_background.c', dependencies: fixture_dep)
runtime_tests += {'background': program}
foreach mechanism : mechanisms
  test('background-' + mechanism, under, args: [mechanism, program],
    suite: ['background', 'sanitize', mechanism], timeout: 240)
endforeach

program = executable('test_family', 'test_family.c', dependencies: fixture_dep)
foreach mechanism : mechanisms + ['unguarded']
  test('family-' + mechanism, under, args: [mechanism, program],
    suite: ['background', mechanism] + (mechanism == 'sigbus' ? ['sanitize'] : []), timeout: 240)
endforeach

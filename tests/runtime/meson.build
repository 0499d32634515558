program = executable('test_api', 'test_api.c', dependencies: fixture_dep)
runtime_tests += {'api': program}
foreach engine : engines
  test('api (@0@)'.format(engine), program, env: {'TIER_ENGINE': engine},
    suite: ['runtime', 'sanitize', 'quick'], timeout: 240)
endforeach

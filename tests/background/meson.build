program = executable('test_background', 'test_background.c', dependencies: fixture_dep,
  link_args: '-Wl,--wrap=sys_now_ns')
runtime_tests += {'background': program}
foreach engine : engines
  test('background (@0@)'.format(engine), program, env: {'TIER_ENGINE': engine},
    suite: ['background', 'sanitize'], timeout: 240)
endforeach

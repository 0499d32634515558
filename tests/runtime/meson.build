program = executable('test_api', 'test_api.c', dependencies: fixture_dep)
runtime_tests += {'api': program}
foreach engine : engines
  test('api (@0@)'.format(engine), program, env: {'TIER_ENGINE': engine},
    suite: ['runtime', 'sanitize', 'quick'], timeout: 240)
endforeach

foreach name : ['orphans', 'namespaces', 'fork_locks']
  # The compiler must not take the last one's allocator for the C library's.
  program = executable(name, name + '.c', '../interpose/harness.c', c_args: '-fno-builtin',
    dependencies: [support_dep, tier_dep, dependency('threads')])
  foreach engine : engines
    test('@0@ (@1@)'.format(name, engine), program, suite: ['runtime', 'quick'], timeout: 240,
      env: {'TIER_ENGINE': engine, 'TIER_POLICY': 'static'})
  endforeach
endforeach

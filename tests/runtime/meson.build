program = executable('test_api', 'test_api.c', dependencies: fixture_dep)
runtime_tests += {'api': program}
foreach mechanism : mechanisms
  test('api-' + mechanism, under, args: [mechanism, program],
    suite: ['runtime', 'sanitize', 'quick', mechanism], timeout: 240)
endforeach

foreach name : ['orphans', 'namespaces', 'fork_locks']
  # The compiler must not take the last one's allocator for the C library's.
  program = executable(name, name + '.c', '../interpose/harness.c', c_args: '-fno-builtin',
    dependencies: [support_dep, tier_dep, dependency('threads')])
  foreach mechanism : mechanisms
    test(name + '-' + mechanism, under, args: [mechanism, program], env: {'TIER_POLICY': 'static'},
      suite: ['runtime', 'quick', mechanism], timeout: 240)
  endforeach
endforeach

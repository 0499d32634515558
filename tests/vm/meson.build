mappings = executable('mappings', 'mappings.c',
  dependencies: [tier_dep, support_dep, dependency('threads')])
foreach mechanism : mechanisms
  test('mappings-' + mechanism, under, args: [mechanism, mappings], timeout: 300,
    suite: ['vm', 'quick', mechanism], env: {'TIER_HEAP': 'all', 'TIER_POLICY': 'static'})
endforeach

unwrapped = executable('test_unwrapped', 'test_unwrapped.c', dependencies: fixture_dep)
test('unwrapped-uffd', under, args: ['uffd', unwrapped], suite: ['vm', 'quick', 'uffd'],
  timeout: 120)
test('unwrapped-uffd-without-move', under, args: ['uffd', unwrapped],
  suite: ['vm', 'quick', 'uffd'], timeout: 120, env: {'TEST_HIDE': 'move'})

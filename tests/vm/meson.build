mappings = executable('mappings', 'mappings.c',
  dependencies: [tier_dep, support_dep, dependency('threads')])
foreach engine : engines
  test('mappings-' + engine, mappings, suite: ['vm', 'quick'], timeout: 300,
    env: {'TIER_ENGINE': engine, 'TIER_HEAP': 'all', 'TIER_POLICY': 'static'})
endforeach

unwrapped = executable('test_unwrapped', 'test_unwrapped.c', dependencies: fixture_dep)
test('unwrapped-uffd', unwrapped, suite: ['vm', 'quick'], timeout: 120,
  env: {'TIER_ENGINE': 'uffd'})
test('unwrapped-uffd-without-move', unwrapped, suite: ['vm', 'quick'], timeout: 120,
  env: {'TIER_ENGINE': 'uffd', 'TEST_HIDE': 'move'})

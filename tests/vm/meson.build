mappings = executable('mappings', 'mappings.c',
  dependencies: [tier_dep, support_dep, dependency('threads')])
foreach engine : engines
  test('mappings-' + engine, mappings, suite: ['vm', 'quick'], timeout: 300,
    env: {'TIER_ENGINE': engine, 'TIER_HEAP': 'all', 'TIER_POLICY': 'static'})
endforeach

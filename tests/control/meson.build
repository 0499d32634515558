test('counters', executable('counters', 'counters.c', dependencies: [core_dep, support_dep]),
  suite: ['control', 'sanitize', 'quick'])

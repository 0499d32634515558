test('settings', executable('settings', 'settings.c', dependencies: [core_dep, support_dep]),
  suite: ['settings', 'sanitize', 'quick'])

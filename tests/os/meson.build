test('os', executable('test_os', 'test_os.c', dependencies: [core_dep, support_dep]),
  suite: ['os', 'sanitize'])

test('headroom', executable('headroom', 'headroom.c', dependencies: [core_dep, support_dep]),
  suite: ['os', 'quick'])

test('os', executable('test_os', 'test_os.c', dependencies: [core_dep, support_dep]),
  suite: ['os', 'sanitize'])

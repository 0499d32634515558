test('mapping', executable('test_mapping', 'test_mapping.c', dependencies: [core_dep, support_dep]),
  suite: ['space', 'sanitize'])

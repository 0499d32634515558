test('page', find_program('python3'),
  args: [files('check.py'), executable('states', 'states.c', include_directories: internal_include),
         cc.cmd_array()],
  suite: 'model', timeout: 300, priority: 5)

core_sources += files(
  'api.c',
  'configure.c',
  'fork.c',
  'start.c',
  'switch.c',
)

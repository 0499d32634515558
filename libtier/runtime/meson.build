core_sources += files(
  'api.c',
  'configure.c',
  'fork.c',
  'orphan.c',
  'start.c',
  'switch.c',
)

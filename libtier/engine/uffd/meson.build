core_sources += files(
  'echoes.c',
  'events.c',
  'handlers.c',
  'listeners.c',
  'uffd.c',
)

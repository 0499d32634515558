core_sources += files(
  'handlers.c',
  'listeners.c',
  'uffd.c',
)

core_sources += files(
  'handlers.c',
  'uffd.c',
)

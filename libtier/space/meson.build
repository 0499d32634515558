core_sources += files(
  'chunk.c',
  'directory.c',
  'domain.c',
  'hold_table.c',
  'locks.c',
  'mapping.c',
)

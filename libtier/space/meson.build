core_sources += files(
  'bytemap.c',
  'chunk.c',
  'cold_marks.c',
  'directory.c',
  'domain.c',
  'family.c',
  'hold_table.c',
  'locks.c',
  'mapping.c',
)

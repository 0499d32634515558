core_sources += files(
  'cpu.c',
)

outer_sources += files('vfork.c')

core_sources += files(
  'context.c',
  'cpu.c',
)

outer_sources += files('trampoline.c', 'vfork.c')

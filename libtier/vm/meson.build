core_sources += files(
  'advise.c',
  'hold.c',
  'init.c',
  'pieces.c',
  'ranges.c',
  'remap.c',
  'vm.c',
)

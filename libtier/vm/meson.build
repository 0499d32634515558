core_sources += files(
  'advise.c',
  'break.c',
  'hold.c',
  'init.c',
  'mlock.c',
  'pieces.c',
  'ranges.c',
  'remap.c',
  'unwrapped.c',
  'vm.c',
)

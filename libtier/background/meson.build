core_sources += files(
  'accessed.c',
  'capacity.c',
  'dictionary.c',
  'execute.c',
  'growth.c',
  'loop.c',
  'maintenance.c',
  'pass.c',
  'pressure.c',
  'snapshot.c',
  'spill.c',
)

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
  'samples.c',
  'snapshot.c',
  'spill.c',
)

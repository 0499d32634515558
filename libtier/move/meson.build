core_sources += files(
  'backoff.c',
  'budget.c',
  'fault.c',
  'huge.c',
  'mover.c',
  'residency.c',
  'restore.c',
  'shadow.c',
  'stop.c',
  'transaction.c',
)

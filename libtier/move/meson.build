core_sources += files(
  'backoff.c',
  'budget.c',
  'fault.c',
  'hazards.c',
  'huge.c',
  'mover.c',
  'residency.c',
  'restore.c',
  'shadow.c',
  'stale.c',
  'stop.c',
  'transaction.c',
)

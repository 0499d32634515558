core_sources += files('budget.c', 'census.c', 'fault.c', 'huge.c', 'mover.c', 'restore.c',
  'shadow.c', 'transaction.c')

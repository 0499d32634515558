core_sources += files('backoff.c', 'backpressure.c', 'fault.c', 'huge.c', 'latency.c', 'mover.c',
  'residency.c', 'restore.c', 'shadow.c', 'stop.c', 'sweep.c', 'transaction.c')

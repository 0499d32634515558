core_sources += files('admission.c', 'backoff.c', 'backpressure.c', 'fault.c', 'huge.c', 'latency.c', 'mover.c',
  'residency.c', 'restore.c', 'shadow.c', 'stop.c', 'transaction.c', 'waits.c', 'window.c')

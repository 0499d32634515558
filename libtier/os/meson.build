core_sources += files('contention.c', 'credentials.c', 'fd.c', 'guard.c', 'headroom.c', 'host.c',
  'lifeline.c', 'lock.c', 'log.c', 'mem.c', 'notice.c', 'numa.c', 'sandbox.c', 'smaps.c',
  'solitude.c', 'sys.c', 'tasks.c', 'text.c', 'thread.c')

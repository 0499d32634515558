core_sources += files('crowd.c', 'fd.c', 'headroom.c', 'lock.c', 'log.c', 'mem.c', 'numa.c',
  'smaps.c', 'sys.c', 'thread.c')

core_sources += files('fd.c', 'lock.c', 'log.c', 'mem.c', 'numa.c', 'sys.c', 'thread.c')

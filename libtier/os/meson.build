core_sources += files(
  'contention.c',
  'fd.c',
  'headroom.c',
  'lock.c',
  'log.c',
  'mem.c',
  'notice.c',
  'numa.c',
  'smaps.c',
  'sys.c',
  'text.c',
  'thread.c',
)

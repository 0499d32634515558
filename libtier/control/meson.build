core_sources += files(
  'counters.c',
  'request.c',
  'socket.c',
  'status.c',
)

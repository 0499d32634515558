core_sources += files(
  'answer.c',
  'counters.c',
  'request.c',
  'socket.c',
  'status.c',
  'summary.c',
)

core_sources += files(
  'control.c',
  'counters.c',
  'parse.c',
  'parse_tiers.c',
  'request.c',
  'settings.c',
  'text.c',
)

core_sources += files(
  'config.c',
  'environment.c',
  'parse.c',
  'parse_tiers.c',
  'settings.c',
  'show.c',
  'spelling.c',
)

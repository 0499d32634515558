outer_sources += files('bulk.c', 'malloc.c', 'plain.c', 'route.c', 'shared.c', 'statistics.c')

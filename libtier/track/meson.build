core_sources += files('history.c', 'watch.c')

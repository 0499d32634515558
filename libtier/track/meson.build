core_sources += files('history.c', 'rate.c', 'watch.c')

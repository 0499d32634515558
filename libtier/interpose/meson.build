outer_sources += files('next.c')

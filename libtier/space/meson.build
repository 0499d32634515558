core_sources += files('chunk.c', 'directory.c', 'domain.c', 'held.c', 'locks.c', 'mapping.c')

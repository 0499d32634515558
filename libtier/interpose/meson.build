outer_sources += files('next.c')
outer_sources += files('malloc.c', 'malloc_bulk.c', 'malloc_plain.c', 'malloc_route.c', 'mmap.c',
                       'start.c', 'start_image.c')

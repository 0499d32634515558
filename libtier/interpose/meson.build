outer_sources += files('next.c')
outer_sources += files('malloc.c', 'malloc_bulk.c', 'malloc_plain.c', 'malloc_route.c', 'mmap.c',
                       'start.c', 'start_image.c')
outer_sources += files('async.c', 'calls.c', 'descriptors.c', 'inside_libc.c', 'locks.c',
  'memtest.c', 'process.c', 'requests.c', 'sampler.c', 'shape.c', 'sigcalls.c', 'stacks.c',
  'syscall.c', 'threads.c', 'user.c')

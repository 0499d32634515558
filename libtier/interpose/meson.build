subdir('malloc')
outer_sources += files('async.c', 'calls.c', 'credentials.c', 'descriptors.c', 'inside_libc.c',
  'limits.c', 'loader.c', 'locks.c', 'memtest.c', 'mmap.c', 'next.c', 'process.c', 'requests.c',
  'sampler.c', 'shape.c', 'sigcalls.c', 'stacks.c', 'start.c', 'start_image.c', 'syscall.c',
  'threads.c', 'user.c')

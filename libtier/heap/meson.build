# A private copy of jemalloc. The program may have one of its own, so ours shows no name, reads none
# of jemalloc's settings, and reaches the kernel through jemalloc.c, not through our wrappers.
jemalloc_dep = dependency('jemalloc', version: '>=5.3')
jemalloc_archive = jemalloc_dep.get_variable('libdir') / 'libjemalloc_pic.a'
if not import('fs').is_file(jemalloc_archive)
  error(jemalloc_archive + ' is missing. Install static jemalloc: libjemalloc-dev on Debian.')
endif

jemalloc_exports = ['malloc', 'calloc', 'realloc', 'free', 'malloc_usable_size', 'mallocx',
                    'rallocx', 'dallocx', 'mallctl', 'mallctlnametomib', 'mallctlbymib']
jemalloc_imports = ['mmap', 'munmap', 'madvise', 'syscall', 'pthread_atfork', 'readlink',
                    'secure_getenv', '_Unwind_Backtrace', '_Unwind_GetIP']

# Linking by need leaves out operator new, and with it libstdc++.
jemalloc_linked = custom_target(input: jemalloc_archive, output: 'jemalloc-linked.o',
  command: [cc.cmd_array(), '-r', '-nostdlib', '-Wl,-u,mallctl', '@INPUT@', '-o', '@OUTPUT@'])

# Without its constructor, jemalloc costs nothing until it is used.
jemalloc_edits = ['--remove-section=.init_array', '--remove-section=.rela.init_array',
                  '--strip-debug']
foreach name : jemalloc_exports + ['malloc_conf', 'je_opt_cache_oblivious']
  jemalloc_edits += ['--redefine-sym', '@0@=jemalloc_own_@0@'.format(name),
                     '--keep-global-symbol=jemalloc_own_' + name]
endforeach
foreach name : jemalloc_imports
  jemalloc_edits += ['--redefine-sym', '@0@=jemalloc_@1@'.format(name, name.strip('_').to_lower())]
endforeach
outer_objects += custom_target(input: jemalloc_linked, output: 'jemalloc-private.o',
  command: [objcopy, jemalloc_edits, '@INPUT@', '@OUTPUT@'])

outer_sources += files('arena.c', 'bins.c', 'dead_blocks.c', 'domain.c', 'heap.c', 'jemalloc.c',
                       'large.c', 'owner.c', 'page_table.c', 'should_move.c')

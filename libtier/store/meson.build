core_sources += files('arena.c', 'buddies.c', 'codec.c', 'contexts.c', 'dictionary.c',
  'direct_file.c', 'file_log.c', 'leases.c', 'medium_file.c', 'medium_memory.c', 'patch.c', 'pool.c',
  'segments.c', 'store.c', 'z3fold.c', 'zbud.c', 'zsmalloc.c')

# The codecs are linked with private copies of their libraries, into one object in which only
# codec_* is global. The program may bring other versions of the same libraries, or give libdeflate
# an allocator of its own, and neither side notices, whether libtier is shared or static.
codecs = static_library('tier-codecs', 'deflate.c', 'lz4.c', 'zstd.c',
  c_args: library_args, include_directories: internal_include, dependencies: library_deps,
  gnu_symbol_visibility: 'hidden', pic: true, override_options: ['b_lto=false'])

codec_archives = []
foreach name : ['libdeflate', 'liblz4', 'libzstd']
  codec_archives += ['-L' + dependency(name).get_variable('libdir'), '-l:@0@.a'.format(name)]
endforeach

codecs_linked = custom_target(input: codecs, output: 'codecs-linked.o',
  command: [cc.cmd_array(), '-r', '-nostdlib', '-o', '@OUTPUT@',
            '-Wl,--whole-archive', '@INPUT@', '-Wl,--no-whole-archive', codec_archives])
core_sources += custom_target(input: codecs_linked, output: 'codecs-private.o',
  command: [find_program('objcopy'), '--wildcard', '--keep-global-symbol=codec_*',
            '--redefine-sym=stderr=codec_stderr', '--redefine-sym=malloc=codec_malloc',
            '--redefine-sym=calloc=codec_calloc', '--redefine-sym=free=codec_release',
            '@INPUT@', '@OUTPUT@'])

wrap_args = []
foreach name : ['transaction_copy', 'run_promote', 'store_put', 'store_get', 'store_get_many',
                'store_copy', 'terms_of_tier', 'pass_new_coldness']
  wrap_args += '-Wl,--wrap=' + name
endforeach

# It has libtier's own soname, so that it takes its place in the programs that link that.
bench_slow_tier = shared_library('tier', outer_objects, versioned_sources,
  'accesses.c', 'device.c', 'wraps.c',
  c_args: library_args, include_directories: [bench_include, internal_include],
  link_whole: [core, outer], dependencies: library_deps,
  link_args: [libtier_link_args, wrap_args], link_depends: symbol_map, soversion: soversion)

shared_module('calls', 'calls.c', name_prefix: '', c_args: '-fno-builtin',
  include_directories: bench_include)

# The harness compiles this into programs with clang. Here it is only checked.
static_library('callbacks', 'callbacks.c', c_args: '-Wno-attributes',
  include_directories: bench_include)

# Layers, lowest first. A file includes only from its own layer and those above it in this list.
layers = ['os', 'store', 'track', 'policy', 'space', 'engine', 'move', 'runtime']

internal_include = [public_include, include_directories('.')]
library_deps = [
  dependency('threads'),
  dependency('numa'),
  dependency('liburcu-bp'),
  dependency('liblz4'),
  dependency('libzstd'),
  dependency('libdeflate'),
  dependency('libxxhash').partial_dependency(compile_args: true, includes: true),
  cc.find_library('m'),
]

# Any other TLS model may call malloc at a thread's first access, which a fault handler must not.
library_args = ['-ftls-model=initial-exec']

core_sources = []
foreach layer : layers
  subdir(layer)
endforeach

core = static_library('tier-core', core_sources,
  c_args: library_args, include_directories: internal_include, dependencies: library_deps,
  gnu_symbol_visibility: 'hidden', pic: true)

# For unit tests, tools and the command: everything but the heap and the libc wrappers.
core_dep = declare_dependency(
  link_with: core, include_directories: internal_include, dependencies: library_deps)

# The heap and the wrappers add to these.
outer_sources = []
outer_objects = []
subdir('heap')
subdir('interpose')

libtier = shared_library('tier', outer_sources, outer_objects,
  c_args: library_args, include_directories: internal_include, dependencies: library_deps,
  link_whole: core, link_args: ['-Wl,-z,now', '-Wl,-z,nodelete', '-Wl,--gc-sections'],
  gnu_symbol_visibility: 'hidden', version: meson.project_version(), install: true)
tier_dep = declare_dependency(link_with: libtier, include_directories: public_include)

subdir('cli')

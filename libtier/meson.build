# Layers, lowest first. A file includes only from its own layer and those above it in this list.
layers = ['arch', 'os', 'store', 'track', 'policy', 'settings', 'space', 'engine', 'move',
          'background', 'vm', 'control', 'runtime']

internal_include = [public_include, include_directories('.')]
library_deps = [
  dependency('threads'),
  dependency('liblz4', version: '>=1.9.0'),
  dependency('libzstd', version: '>=1.5.0'),
  dependency('libdeflate', version: '>=1.6'),
  cc.find_library('m'),
]

# Any other TLS model may call malloc at a thread's first access, which a fault handler must not.
library_args = ['-ftls-model=initial-exec']

objcopy = find_program('objcopy')

core_sources = []
# What only a program that is tiered gets: the heap and the wrappers.
outer_sources = []
outer_objects = []
foreach layer : layers
  subdir(layer)
endforeach

core = static_library('tier-core', core_sources,
  c_args: library_args, include_directories: internal_include, dependencies: library_deps,
  gnu_symbol_visibility: 'hidden', pic: true)

# For unit tests, tools and the command: everything but the heap and the libc wrappers.
core_dep = declare_dependency(
  link_with: core, include_directories: internal_include, dependencies: library_deps)

subdir('heap')
subdir('interpose')

outer = static_library('tier-outer', outer_sources,
  c_args: library_args, include_directories: internal_include, dependencies: library_deps,
  gnu_symbol_visibility: 'hidden', pic: true)

soversion = '0'
symbol_map = files('libtier.map', glibc_map)
symbol_args = ['-Wl,--version-script=' + meson.current_source_dir() / 'libtier.map',
               '-Wl,--version-script=' + glibc_map]
versioned_sources = files('interpose/old_versions.c', 'interpose/weak_atfork.c')

# -z now: the lazy binder must never run inside a fault. -z nodelete: threads and handlers stay.
libtier_link_args = ['-Wl,-z,now', '-Wl,-z,nodelete', '-Wl,--gc-sections', symbol_args]
libtier = shared_library('tier', outer_objects, versioned_sources,
  c_args: library_args, include_directories: internal_include,
  link_whole: [core, outer], dependencies: library_deps,
  link_args: libtier_link_args,
  link_depends: symbol_map, version: meson.project_version(), soversion: soversion, install: true)

libtier_archive = custom_target('libtier.a',
  input: [core, outer, outer_objects], output: 'libtier.a',
  command: [find_program('prelink.sh'), '@OUTPUT@', '@INPUT@'],
  env: {'CC': ' '.join(cc.cmd_array()), 'NM': find_program('nm').full_path(),
        'OBJCOPY': objcopy.full_path()},
  install: true, install_dir: get_option('libdir'), install_mode: 'rw-r--r--')

tier_dep = declare_dependency(link_with: libtier, include_directories: public_include)
tier_static_dep = declare_dependency(link_with: libtier_archive, link_args: '-Wl,-z,now',
  dependencies: library_deps, include_directories: public_include)

# An override without `static` also stands for the kind that default_library names.
if get_option('default_library') == 'static'
  meson.override_dependency('tier', tier_static_dep)
  meson.override_dependency('tier', tier_dep, static: false)
else
  meson.override_dependency('tier', tier_dep)
  if get_option('default_library') == 'shared'
    meson.override_dependency('tier', tier_static_dep, static: true)
  endif
endif

subdir('cli')

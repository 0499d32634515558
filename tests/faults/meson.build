# The whole library, with inject.c between it and the kernel.
faults_intercepted = []
foreach name : ['mem_alloc', 'mem_grow', 'mem_map', 'mem_map_aligned', 'pthread_create', '__clone']
  faults_intercepted += '-Wl,--wrap=' + name
endforeach
faults_library = shared_library('tier-failing', 'inject.c', outer_objects,
  versioned_sources, link_whole: [core, outer],
  c_args: library_args, include_directories: internal_include, dependencies: library_deps,
  gnu_symbol_visibility: 'hidden', link_depends: symbol_map,
  link_args: [faults_intercepted, '-static-libgcc', '-Wl,-z,now', '-Wl,--gc-sections',
              symbol_args])
faults_life = executable('life', 'life.c', link_with: faults_library,
  include_directories: public_include, dependencies: [support_dep, dependency('threads')])

foreach mechanism : mechanisms
  test('failing-calls-' + mechanism, under, suite: ['faults', mechanism], timeout: 900,
    args: [mechanism, find_program('python3').full_path(), '-B', files('run.py'), faults_life,
           faults_library])
endforeach

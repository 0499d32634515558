guest_programs = []
foreach name : ['placement', 'migration']
  guest_programs += executable(name, name + '.c', 'nodes.c',
    dependencies: [tier_dep, support_dep, dependency('threads'), dependency('numa'),
                   dependency('libseccomp')])
endforeach

guest_runtime_programs = []
foreach name, program : runtime_tests
  guest_runtime_programs += program
endforeach

guest_parts = {
  'placement': guest_programs,
  'redis': [libtier, bench_load],
  'runtime': guest_runtime_programs,
}

foreach series : ['6.1', '6.12']
  foreach engine : engines
    foreach part, programs : guest_parts
      test('-'.join(part, series, engine), find_program('python3'),
        args: ['-B', files('run.py'), meson.project_build_root(), series, engine, part],
        depends: programs, suite: 'guest', timeout: 900, priority: 10)
    endforeach
  endforeach
endforeach

guest_programs = []
foreach name : ['placement', 'migration']
  guest_programs += executable(name, name + '.c', 'nodes.c',
    dependencies: [tier_dep, support_dep, dependency('threads'), dependency('numa'),
                   dependency('libseccomp')])
endforeach

guest_runtime_programs = [torture]
foreach name, program : runtime_tests
  guest_runtime_programs += program
endforeach

# The arguments of run.py, and what it needs.
guest_parts = {
  'placement': [['placement'], guest_programs],
  'redis': [['redis', 'both_nodes'], [libtier, bench_load]],
  'cgroup': [['redis', 'limit'], [libtier, bench_load]],
  'runtime': [['runtime'], guest_runtime_programs],
}

# The slowest part runs once on each kernel and once on each engine.
guest_left_out = ['cgroup-6.1-uffd', 'cgroup-6.12-mprotect']

foreach series : ['6.1', '6.12']
  foreach engine : engines
    foreach part, needs : guest_parts
      name = '-'.join(part, series, engine)
      if name not in guest_left_out
        test(name, find_program('python3'),
          args: ['-B', files('run.py'), meson.project_build_root(), series, engine, needs[0]],
          depends: needs[1], suite: 'guest', timeout: 1200, priority: 10)
      endif
    endforeach
  endforeach
endforeach

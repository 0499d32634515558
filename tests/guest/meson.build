guest_programs = []
foreach name : ['placement', 'migration']
  guest_programs += executable(name, name + '.c', 'nodes.c',
    dependencies: [tier_dep, support_dep, dependency('threads'), dependency('numa'),
                   dependency('libseccomp')])
endforeach

guest_reclaim_programs = [
  torture,
  executable('reclaim', 'reclaim.c', dependencies: fixture_dep,
    link_args: '-Wl,--wrap=transaction_copy'),
  executable('in_flight', 'in_flight.c', 'nfs_server.c',
    dependencies: [tier_dep, support_dep, dependency('threads'), dependency('liburing'),
                   cc.find_library('aio')]),
]

# For run.py's part `crowd`, which takes too long to emulate in each run of the tests.
executable('crowded-torture', '../system/torture.c', '../system/torture_steps.c',
  c_args: ['-DWORKERS=64', '-DMIN_STEPS=40'], dependencies: system_deps, build_by_default: false)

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
  'account': [['account'], executable('account', 'account.c', dependencies: fixture_dep)],
  'reclaim': [['reclaim'], guest_reclaim_programs],
  # The third check of `file` takes minutes, and is run by hand.
  'file-freed': [['file', 'cgroups_account'], [libtier, bench_load]],
  'file-full': [['file', 'disk_is_full'], [libtier, bench_load]],
}

# Emulation is slow, so a part runs on only some pairs of kernel and mechanism. run.py takes any
# other pair by hand.
guest_runs = {
  '6.1': {'uffd': ['placement', 'runtime', 'account'], 'sigbus': ['placement', 'redis']},
  '6.12': {'uffd': ['placement', 'redis', 'cgroup', 'file-freed', 'account'],
           'sigsegv': ['cgroup'],
           'sigbus': ['placement', 'runtime', 'file-full']},
  # In the first KSM lifts write protection. In the second UFFDIO_MOVE spins on a pinned huge page.
  '6.1.0-47': {'uffd': ['reclaim']},
  '6.12.117+deb12': {'uffd': ['reclaim']},
}

# CI has half an hour, and leaves these out. Each part still runs there on another pair.
long_guest_runs = ['placement-6.1-uffd', 'placement-6.12-sigbus', 'runtime-6.12-sigbus',
                   'redis-6.12-uffd', 'reclaim-6.1.0-47-uffd', 'cgroup-6.12-sigsegv',
                   'account-6.12-uffd']

foreach series, by_mechanism : guest_runs
  foreach mechanism, parts : by_mechanism
    foreach part : parts
      needs = guest_parts[part]
      name = '-'.join(part, series, mechanism)
      # These are in no mechanism's suite: they say nothing about what runs on this machine's kernel.
      test(name, find_program('python3'),
        args: ['-B', files('run.py'), meson.project_build_root(), series, mechanism, needs[0]],
        depends: [needs[1], under], suite: name in long_guest_runs ? ['guest', 'long'] : 'guest',
        timeout: 1200, priority: 10)
    endforeach
  endforeach
endforeach

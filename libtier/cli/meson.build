tier_command = executable('tier',
  'cli.c', 'client.c', 'dashboard.c', 'doctor.c', 'estimate.c', 'fleet.c', 'prometheus.c', 'idle.c', 'main.c', 'misses.c',
  'preload.c', 'process.c', 'run.c', 'screen.c', 'settings.c', 'stat.c', 'switch.c', 'top.c',
  c_args: [
    '-DTIER_BINDIR="@0@"'.format(get_option('prefix') / get_option('bindir')),
    '-DTIER_LIBDIR="@0@"'.format(get_option('prefix') / get_option('libdir')),
    '-DTIER_SONAME="libtier.so.@0@"'.format(soversion),
  ],
  dependencies: core_dep, install: true)
meson.override_find_program('tier', tier_command)

install_data('tier.bash', rename: 'tier',
  install_dir: get_option('datadir') / 'bash-completion' / 'completions')

cpu = host_machine.cpu_family()

core_sources += files(cpu / 'context.c', cpu / 'cpu.c')
outer_sources += files(cpu / 'trampoline.c', cpu / 'vfork.c')
glibc_map = meson.current_source_dir() / cpu / 'glibc.map'

# The assembly has its landing pads, so this only turns on what a distribution's compiler would.
if cpu == 'aarch64'
  library_args += '-mbranch-protection=standard'
endif

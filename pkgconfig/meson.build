# libm stays shared even under -Bstatic, as it is part of the dynamic libc.
static_flags = ['-pthread', '-Wl,-z,now', '-Wl,--push-state,-Bdynamic,-lm,--pop-state']

import('pkgconfig').generate(
  name: 'tier',
  description: 'Tiered memory in userspace',
  libraries: ['-L${libdir}', '-ltier'],
  libraries_private: static_flags)

# Written by hand, since meson's cmake module would make CMake a requirement of the build.
foreach name : ['tier-config.cmake', 'tier-config-version.cmake']
  configure_file(input: name + '.in', output: name, install_dir: get_option('libdir') / 'cmake/tier',
    configuration: {
      'VERSION': meson.project_version(),
      'SOVERSION': soversion,
      'LIBDIR': get_option('prefix') / get_option('libdir'),
      'INCLUDEDIR': get_option('prefix') / get_option('includedir'),
      'STATIC_FLAGS': ';'.join(static_flags),
    })
endforeach

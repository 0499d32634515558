project('libtier', 'c',
  version: '0.1.0',
  license: 'MIT',
  meson_version: '>=1.0',
  default_options: ['c_std=gnu11', 'warning_level=2', 'buildtype=debugoptimized'])

cc = meson.get_compiler('c')
add_project_arguments('-D_GNU_SOURCE', '-DTIER_VERSION="@0@"'.format(meson.project_version()),
  cc.get_supported_arguments(
    '-Wshadow', '-Wstrict-prototypes', '-Wmissing-prototypes', '-Wformat=2', '-Wundef', '-Wvla',
    '-Wwrite-strings', '-Wpointer-arith', '-Wimplicit-fallthrough', '-Wredundant-decls'),
  language: 'c')

public_include = include_directories('include')
install_headers('include/tier.h')

subdir('libtier')
subdir('pkgconfig')

if not meson.is_subproject()
  subdir('docs')
  subdir('examples')
  subdir('bench')
  if get_option('tests')
    subdir('tests')
  endif
endif

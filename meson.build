project('libtier', 'c',
  version: '0.2.0',
  license: 'MIT',
  meson_version: '>=1.0',
  default_options: ['c_std=gnu11', 'warning_level=2', 'buildtype=debugoptimized'])

cc = meson.get_compiler('c')
if host_machine.cpu_family() not in ['x86_64', 'aarch64'] or host_machine.endian() != 'little'
  error('libtier runs on x86-64 and little-endian arm64 only')
endif
if cc.get_define('__GLIBC__', prefix: '#include <limits.h>') == ''
  error('libtier needs glibc, and cannot be built for musl or another C library')
endif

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
  # What the tests need beyond the library's own dependencies.
  missing_for_tests = []
  if get_option('tests') != 'false'
    foreach name : ['cmocka', 'liburing', 'libseccomp', 'numa']
      if not dependency(name, method: 'pkg-config', required: false).found()
        missing_for_tests += name
      endif
    endforeach
    foreach name, header : {'aio': 'libaio.h', 'glpk': 'glpk.h'}
      if not cc.find_library(name, has_headers: header, required: false).found()
        missing_for_tests += 'lib' + name
      endif
    endforeach
  endif
  build_tests = get_option('tests') != 'false' and missing_for_tests.length() == 0
  if missing_for_tests.length() == 0
    summary('Tests', build_tests, bool_yn: true)
  else
    why = 'they need ' + ', '.join(missing_for_tests) + '; scripts/test installs what is missing'
    if get_option('tests') == 'true'
      error('The tests cannot be built: ' + why)
    endif
    summary('Tests', 'NO: ' + why)
  endif

  subdir('docs')
  subdir('examples')
  subdir('bench')
  if build_tests
    subdir('tests')
  endif
endif

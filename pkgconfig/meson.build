# These libraries stay shared even under -Bstatic: libm is part of the dynamic libc, and the
# constructors of the other two must run before ours.
import('pkgconfig').generate(
  name: 'tier',
  description: 'Tiered memory in userspace',
  libraries: ['-L${libdir}', '-ltier'],
  libraries_private: ['-pthread', '-Wl,-z,now',
                      '-Wl,--push-state,-Bdynamic,-lnuma,-lurcu-bp,-lm,--pop-state'])

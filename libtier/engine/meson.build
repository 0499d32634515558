core_sources += files('signals.c', 'signals_mask.c', 'signals_stack.c')
core_sources += files('engine.c', 'frames.c', 'handlers.c', 'mprotect.c', 'probe.c', 'procmem.c',
  'side.c', 'uffd.c', 'userfault.c', 'vmas.c')

core_sources += files(
  'engine.c',
  'frames.c',
  'holes.c',
  'mprotect/mprotect.c',
  'mprotect/procmem.c',
  'mprotect/sigbus.c',
  'mprotect/signals.c',
  'mprotect/signals_mask.c',
  'mprotect/signals_stack.c',
  'probe.c',
  'relay.c',
  'spans.c',
  'staging.c',
  'trial.c',
  'userfault.c',
  'vmas.c',
)

subdir('uffd')

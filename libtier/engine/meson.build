core_sources += files('engine.c', 'frames.c', 'hazards.c', 'holes.c', 'probe.c', 'registration.c',
  'relay.c', 'staging.c', 'trial.c', 'userfault.c', 'vmas.c',
  'signals/delivery.c', 'signals/guards.c', 'signals/mask.c', 'signals/procmem.c', 'signals/sigbus.c',
  'signals/signals.c', 'signals/sigsegv.c', 'signals/spare_stack.c',
  'uffd/echoes.c', 'uffd/events.c', 'uffd/handlers.c', 'uffd/listeners.c', 'uffd/uffd.c')

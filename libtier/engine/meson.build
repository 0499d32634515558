core_sources += files()
core_sources += files('signals.c', 'signals_mask.c', 'signals_stack.c')

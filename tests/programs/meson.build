# scripts/programs runs the whole sweep.
foreach mechanism : mechanisms
  test('quick-programs-' + mechanism, under, depends: libtier, timeout: 600,
    args: [mechanism, find_program('python3').full_path(), '-B', files('sweep.py'), '--quick',
           libtier], suite: ['programs', mechanism])
endforeach

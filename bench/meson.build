bench_include = include_directories('.')

subdir('programs')
subdir('replay')
subdir('slow_memory')

if build_tests
  test('harness', find_program('python3'), args: files('test_harness.py'), suite: 'bench',
    env: {'BUILD_DIR': meson.project_build_root()},
    depends: [bench_load, bench_clock, bench_migrate, bench_no_userfaultfd, bench_slow_tier, tier_command],
    timeout: 120)
endif

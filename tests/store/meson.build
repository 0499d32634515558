store_pages = static_library('store-pages', 'pages.c', dependencies: [core_dep, cmocka_dep])

store_link_args = {
  'dictionaries': ['-Wl,--wrap=mem_alloc,--wrap=mem_map'],
  'isolation': ['-Wl,--wrap=malloc,--wrap=calloc'],
}

foreach name : ['pools', 'stores', 'dictionaries', 'threads', 'isolation']
  test(name, executable(name, name + '.c',
      link_with: store_pages, dependencies: [core_dep, cmocka_dep],
      link_args: store_link_args.get(name, [])),
    suite: 'store', timeout: 120)
endforeach

disk = static_library('store-disk', 'disk.c')
disk_env = {'TEST_DIRECTORY': meson.current_build_dir()}

foreach name : ['files', 'file_forks']
  test(name, executable(name, name + '.c', 'file_store.c', link_with: [store_pages, disk],
      dependencies: [core_dep, cmocka_dep, dependency('threads')],
      link_args: '-Wl,--wrap=sys_call'),
    env: disk_env, suite: 'store', timeout: 240)
endforeach

file_faults = executable('file_faults', 'file_faults.c', link_with: disk, dependencies: fixture_dep)
file_tier = executable('file_tier', 'file_tier.c', link_with: disk,
  dependencies: [tier_dep, support_dep])

foreach mechanism : mechanisms
  test('file-faults-' + mechanism, under, args: [mechanism, file_faults], env: disk_env,
    suite: ['file', 'quick', 'address', mechanism], timeout: 240)
  test('file-tier-' + mechanism, under, args: [mechanism, file_tier, tier_command], env: disk_env,
    suite: ['file', 'quick', mechanism], timeout: 240)
endforeach

store_pages = static_library('store-pages', 'pages.c', dependencies: [core_dep, cmocka_dep])

foreach name : ['pools', 'stores', 'dictionaries', 'threads', 'isolation']
  test(name, executable(name, name + '.c',
      link_with: store_pages, dependencies: [core_dep, cmocka_dep],
      link_args: name == 'isolation' ? ['-Wl,--wrap=malloc,--wrap=calloc'] : []),
    suite: 'store', timeout: 120)
endforeach

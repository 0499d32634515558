foreach name : ['counters', 'summary']
  test(name, executable(name, name + '.c', dependencies: [core_dep, support_dep]),
    suite: ['control', 'sanitize', 'quick'])
endforeach

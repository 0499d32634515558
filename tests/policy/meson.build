policy_world = static_library('policy-world', 'world.c', dependencies: [replay_dep, cmocka_dep])

foreach name : ['history', 'conformance', 'auto', 'multiclock', 'papers', 'patterns', 'knapsack']
  test(name, executable(name, name + '.c', link_with: policy_world,
      dependencies: [replay_dep, cmocka_dep, name == 'knapsack' ? cc.find_library('glpk') : []]),
    suite: 'policy', timeout: 300)
endforeach

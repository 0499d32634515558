examples = {}
foreach name : ['advise', 'domains', 'hash_table']
  examples += {name: executable(name, name + '.c', dependencies: [tier_dep, cc.find_library('m')])}
endforeach

examples = {}
foreach name : ['advise', 'domains']
  examples += {name: executable(name, name + '.c', dependencies: tier_dep)}
endforeach

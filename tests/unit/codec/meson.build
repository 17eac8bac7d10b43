octets = files('octets.c')

foreach name : ['option', 'syn_data']
  unit_tests += {'codec-' + name.replace('_', '-'): {'sources': [files(name + '.c'), octets]}}
endforeach

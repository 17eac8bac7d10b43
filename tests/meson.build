cmocka = dependency('cmocka', required: get_option('tests'))
subdir('harness') # scripts/demo uses it too
subdir('bench') # for scripts/bench
if not cmocka.found()
  subdir_done()
endif

subdir('unit')
subdir('fuzz')

# Programs that the namespace tests run.
subdir('client')
subdir('compat')
subdir('control')

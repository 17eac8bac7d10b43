# One cmocka program for each entry, linked with proto/, ipc/ and wrap/. Subdirectories add entries like these:
#
#   unit_tests += {'option': {'sources': files('option.c')}}
#   unit_tests += {'table': {'sources': files('table.c'), 'dependencies': [glib]}}
unit_tests = {}

subdir('client')
subdir('codec')
subdir('crypto')
subdir('executable')
subdir('operator')
subdir('server')
subdir('stream')

foreach name, unit : unit_tests
  program = executable(
    'test-' + name,
    unit['sources'],
    dependencies: [cmocka, ipc, wrap, unit.get('dependencies', [])],
  )
  test(name, program, timeout: 300)
endforeach

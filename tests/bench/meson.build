executable('load', 'load.c', build_by_default: cmocka.found())
executable(
  'whitelist-lookup',
  'whitelist_lookup.c',
  dependencies: daemon,
  build_by_default: cmocka.found(),
)

preload_sources += files(
  'ancillary.c',
  'api.c',
  'close.c',
  'io.c',
  'sockopt.c',
  'splice.c',
)

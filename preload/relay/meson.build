preload_sources += files(
  'input.c',
  'output.c',
  'process.c',
  'relay.c',
  'transfer.c',
)
relay_sources = files('main.c')

relay_sources = files(
  'input.c',
  'main.c',
  'output.c',
  'relay.c',
)

daemon_sources += files(
  'edit.c',
  'entry.c',
  'file.c',
  'publisher.c',
  'store.c',
  'table.c',
  'whitelist.c',
)

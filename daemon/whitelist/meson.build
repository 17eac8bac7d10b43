daemon_sources += files(
  'edit.c',
  'entry.c',
  'file.c',
  'publisher.c',
  'setback.c',
  'store.c',
  'table.c',
  'update.c',
  'whitelist.c',
)

preload_sources += files(
  'actions.c',
  'exec_list.c',
  'inherit.c',
  'launch.c',
  'program.c',
  'proxy.c',
  'rights.c',
  'self.c',
  'transfer.c',
)

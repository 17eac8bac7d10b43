glib = dependency('glib-2.0', version: '>= 2.68')

common_sources = files(
  'columns.c',
  'key_text.c',
  'peer_file.c',
  'peer_list.c',
  'server_list.c',
  'state_file.c',
  'text.c',
)

common = declare_dependency(
  dependencies: [glib, ipc, wrap],
  link_with: static_library('common', common_sources, dependencies: [glib, ipc, wrap]),
)

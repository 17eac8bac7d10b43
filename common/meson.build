glib = dependency('glib-2.0', version: '>= 2.68')

common_sources = files(
  'server_list.c',
  'text.c',
)

common = declare_dependency(
  dependencies: [glib, ipc, wrap],
  link_with: static_library('common', common_sources, dependencies: [glib, ipc, wrap]),
)

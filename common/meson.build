glib = dependency('glib-2.0', version: '>= 2.68')

common_sources = files(
  'admin_protocol.c',
  'server_list.c',
  'text.c',
)

common = declare_dependency(
  dependencies: [glib, proto],
  link_with: static_library('common', common_sources, dependencies: [glib, proto]),
)

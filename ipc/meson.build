ipc = declare_dependency(
  dependencies: proto,
  link_with: static_library(
    'ipc',
    files('admin_protocol.c', 'hints.c', 'request.c'),
    dependencies: proto,
    gnu_symbol_visibility: 'hidden',
    pic: true,
  ),
)

wrap = declare_dependency(
  dependencies: proto,
  link_with: static_library(
    'wrap',
    files('executable.c', 'settings.c'),
    dependencies: proto,
    gnu_symbol_visibility: 'hidden',
    pic: true,
  ),
)

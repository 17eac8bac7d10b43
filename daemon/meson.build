daemon_dependencies = [
  proto,
  dependency('glib-2.0'),
  dependency('libcap'),
  dependency('libsystemd'),
  dependency('libuv'),
]

daemon_sources = files('daemon.c', 'privilege.c')
subdir('control')

# All but main, for unit tests and fuzzers to link too.
daemon = declare_dependency(
  dependencies: daemon_dependencies,
  link_with: static_library('daemon', daemon_sources, dependencies: daemon_dependencies),
)

inspaced = executable(
  'inspaced',
  'main.c',
  dependencies: daemon,
  install: true,
  install_dir: get_option('sbindir'),
)

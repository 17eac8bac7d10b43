daemon_dependencies = [
  common,
  dependency('libcap'),
  dependency('libsystemd'),
  dependency('libuv'),
]

daemon_sources = files('config.c', 'confine.c', 'daemon.c', 'monitor.c', 'privilege.c')
subdir('admin')
subdir('client')
subdir('control')
subdir('forward')
subdir('net')
subdir('server')
subdir('whitelist')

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

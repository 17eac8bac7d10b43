subdir('crypto')

daemon_dependencies = [
  common,
  daemon_crypto,
  dependency('libcap'),
  dependency('libsystemd'),
  dependency('libuv'),
]

# The layers, lowest first. Each includes only those before it.
daemon_sources = []
subdir('base')
subdir('net')
subdir('whitelist')
subdir('control')
subdir('client')
subdir('server')
subdir('forward')
subdir('admin')
subdir('selftest')
subdir('service')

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

cli_sources = files(
  'admin.c',
  'cli.c',
  'connections.c',
  'entries.c',
  'host.c',
  'key.c',
  'main.c',
  'output.c',
  'peer_identity.c',
  'peers.c',
  'probe.c',
  'resolve.c',
  'status.c',
  'tcp_sockets.c',
  'watch.c',
  'whitelist.c',
  'wrapped_sockets.c',
)
subdir('doctor')
subdir('forward')
subdir('program')
subdir('wrap')

# The command keeps only the way from one to another, so an installed tree can be moved.
install_dirs = []
foreach name : ['bindir', 'libdir', 'sbindir']
  install_dirs += '-DINSTALL_@0@="@1@"'.format(name.to_upper(), get_option('prefix') / get_option(name))
endforeach

inspace = executable(
  'inspace',
  cli_sources,
  c_args: install_dirs,
  dependencies: [common, dependency('json-glib-1.0'), dependency('libcap')],
  install: true,
)

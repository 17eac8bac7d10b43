# systemd looks under lib/ of both /usr and /usr/local, whatever libdir is.
unit_dir = 'lib/systemd/system'

install_data('inspaced.socket', install_dir: unit_dir)
configure_file(
  input: 'inspaced.service.in',
  output: 'inspaced.service',
  configuration: {'sbindir': get_option('prefix') / get_option('sbindir')},
  install_dir: unit_dir,
)
install_data('sysusers.conf', rename: 'inspace.conf', install_dir: 'lib/sysusers.d')
meson.add_install_script('activate')

unit_dir = get_option('unit_dir')

install_data('inspaced.socket', install_dir: unit_dir)
configure_file(
  input: 'inspaced.service.in',
  output: 'inspaced.service',
  configuration: {'sbindir': get_option('prefix') / get_option('sbindir')},
  install_dir: unit_dir,
)
install_data('sysusers.conf', rename: 'inspace.conf', install_dir: 'lib/sysusers.d')

# Only an example is installed, so that installing again never overwrites the real one.
example_config = files('../../daemon/inspaced.conf')
install_data(example_config)
meson.add_install_script('activate', example_config)

install_data(
  'inspace.bash',
  rename: 'inspace',
  install_dir: get_option('datadir') / 'bash-completion/completions',
)
install_data('_inspace', install_dir: get_option('zsh_dir'))

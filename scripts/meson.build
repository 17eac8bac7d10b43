subdir('completions')
subdir('systemd')

install_data('inspace.lua', install_dir: get_option('libdir') / 'wireshark/plugins')

subdir('systemd')

subdir('completions')
subdir('systemd')

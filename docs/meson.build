install_man('man/inspace.1', 'man/inspace.7', 'man/inspaced.8')

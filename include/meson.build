install_headers('inspace.h')

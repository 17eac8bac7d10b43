executable('old-kernel', 'old_kernel.c', include_directories: includes)

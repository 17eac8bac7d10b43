executable('refusing-kernel', 'refusing_kernel.c')

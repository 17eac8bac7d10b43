unit_tests += {'executable': {'sources': files('executable.c')}}

executable('whitelist-lookup', 'whitelist_lookup.c', dependencies: daemon)

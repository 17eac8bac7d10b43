/* A state directory for each test, and what tests of its files share. */
#pragma once

#include "tests/unit/codec/octets.h"

#include <glib.h>
#include <stdbool.h>

#define KEY_A "pOCSkrZRwni5dyxWn1+puxPZBrRqtoyd+dwrRAn4ogk="
#define KEY_B "Xf7dO2vUf2+ijuFdlp1bsOpTd01Ii9r53xxuASSz7yI="
#define KEY_C "zo060cy2M+x7cMF4FKXHbs0CloUFDTRHRboFhw5YfVk="

#define SCRATCH_TEST(name) cmocka_unit_test_setup_teardown(name, scratch_enter, scratch_leave)

/* Makes an empty directory the current one, and removes it afterwards. */
int scratch_enter(void **state);
int scratch_leave(void **state);

/* In place, as many editors write. */
void scratch_write(const char *path, const char *text);
char *scratch_read(const char *path);

/* Makes writes past the first few octets of a file fail, or lifts that. */
void scratch_fill_disk(bool full);

void assert_contains(const char *text, const char *part);

/* Clears it too. */
void assert_error_has(GError **error, const char *part);

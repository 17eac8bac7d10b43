/* Import files: whatever is accepted comes back the same from an export. */
#include "common/server_list.h"
#include "tests/fuzz/fuzzer.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(GBytes) contents = g_bytes_new(data, size);
    g_autoptr(GError) error = NULL;
    g_autoptr(GArray) entries = server_list_parse("f", contents, &error);

    if (!entries) {
        g_assert(g_utf8_validate(error->message, -1, NULL) && !strpbrk(error->message, "\n\033"));
        return 0;
    }

    g_autofree char *text = server_list_format(entries);
    g_autoptr(GBytes) exported = g_bytes_new(text, strlen(text));
    g_autoptr(GArray) again = server_list_parse("f", exported, NULL);

    g_assert(again);
    g_assert_cmpmem(entries->data, entries->len * sizeof(struct admin_entry), again->data,
                    again->len * sizeof(struct admin_entry));
    return 0;
}

/*
 * An expanded key is too big for each connection to keep two, so the process has a small cache of
 * them. Core dumps leave it out, and the kernel empties it in the child of any kind of fork.
 */
#include "preload/state/key.h"

#include "preload/base/lock.h"
#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/real.h"
#include "proto/crypto/record.h"

#include <limits.h>
#include <link.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

enum {
    CACHE_ENTRIES = 128,
};

struct entry {
    _Atomic bool busy;
    _Atomic uint64_t serial; /* or 0 */
    _Alignas(CIPHER_CONTEXT_ALIGNMENT) uint8_t context[];
};

struct cache {
    _Atomic uint32_t lineage;
    _Alignas(struct entry) uint8_t entries[];
};

static const struct cipher *_Atomic cipher;
static struct cache *cache;
static size_t entry_size;
static _Atomic uint64_t serials;

/* `place` leads from the directory of the file that this code is in. */
static const struct cipher *open_module(const char *place)
{
    char path[PATH_MAX + sizeof "/inspace/" CIPHER_MODULE_NAME];
    struct link_map *self;
    Dl_info info;

    if (!dladdr1(&cache, &info, (void **)&self, RTLD_DL_LINKMAP) ||
        !realpath(self->l_name[0] ? self->l_name : "/proc/self/exe", path))
        return NULL;
    stpcpy(stpcpy(strrchr(path, '/'), place), CIPHER_MODULE_NAME);

    void *module = REAL(dlopen)(path, RTLD_NOW | RTLD_LOCAL);
    cipher_entry *entry = module ? (cipher_entry *)dlsym(module, CIPHER_MODULE_ENTRY) : NULL;
    if (!entry)
        dlerror(); /* it is not the program's */
    return entry ? entry(0) : NULL;
}

static bool make_cache(const struct cipher *chosen)
{
    size_t alignment = CIPHER_CONTEXT_ALIGNMENT;

    entry_size = (sizeof(struct entry) + chosen->context_size + alignment - 1) & -alignment;

    size_t size = sizeof *cache + CACHE_ENTRIES * entry_size;
    cache = memory_map_secret(size);
    if (cache && kernel(madvise, cache, size, MADV_WIPEONFORK) == 0)
        return true;
    if (cache)
        memory_unmap(cache, size);
    return false;
}

bool cipher_is_loaded(void)
{
    return cipher;
}

bool cipher_adopt(const struct cipher *chosen)
{
    process_lock();
    if (!cipher && make_cache(chosen))
        cipher = chosen;
    process_unlock();
    return cipher;
}

bool cipher_load(void)
{
    if (cipher || process_is_sandboxed())
        return cipher;

    int saved = errno;
    const struct cipher *chosen = open_module("/inspace/"); /* as installed */
    if (!chosen)
        chosen = open_module("/"); /* in the build directory, and from inspace-relay */
    errno = saved;
    return chosen && cipher_adopt(chosen);
}

static struct entry *entry_at(uint64_t index)
{
    return (struct entry *)(cache->entries + index % CACHE_ENTRIES * entry_size);
}

static bool try_to_take(struct entry *entry)
{
    return !atomic_exchange_explicit(&entry->busy, true, memory_order_acquire);
}

static void give(struct entry *entry, bool keeps_key)
{
    if (!keeps_key) {
        explicit_bzero(entry->context, cipher->context_size);
        entry->serial = 0;
    }
    atomic_store_explicit(&entry->busy, false, memory_order_release);
}

/* A key has one entry where it may stay, and borrows another while that is busy. */
static struct entry *take(const struct key *key)
{
    uint64_t index = key->serial;

    while (!try_to_take(entry_at(index)))
        index++;

    struct entry *entry = entry_at(index);
    if (entry->serial != key->serial) {
        entry->serial = key->serial;
        cipher->expand(entry->context, key->octets);
        atomic_thread_fence(memory_order_seq_cst);
    }
    /* Checked last, so that zeros are never taken for a key. */
    if (!key->wiped)
        return entry;
    give(entry, false);
    return NULL;
}

static void put_back(struct entry *entry, const struct key *key)
{
    give(entry, entry == entry_at(key->serial) && !key->wiped);
}

/* If its entry is busy, then whoever has that will replace or wipe it. */
static void evict(const struct key *key)
{
    struct entry *entry = entry_at(key->serial);

    if (entry->serial == key->serial && try_to_take(entry))
        give(entry, false);
}

CLEARS_REGISTERS void key_copy(volatile uint8_t *to, const uint8_t *from)
{
    for (size_t i = 0; i < CIPHER_KEY_SIZE; i++)
        to[i] = from[i];
}

void key_set(struct key *key, const uint8_t octets[CIPHER_KEY_SIZE], uint32_t rekeys)
{
    key_copy(key->octets, octets);
    key->serial = ++serials;
    key->rekeys = rekeys;
}

void key_wipe(struct key *key)
{
    key->wiped = true;
    atomic_thread_fence(memory_order_seq_cst);
    explicit_bzero(key->octets, sizeof key->octets);
    evict(key);
}

/* Under the process lock, so that fork and exec never see half of it. */
static bool rekey(struct key *key)
{
    static const uint8_t zeros[CIPHER_KEY_SIZE];
    uint8_t tag[CIPHER_TAG_SIZE];
    struct cipher_text text = {record_rekey_nonce, {zeros, 0}, {zeros, sizeof zeros}, key->octets};

    process_lock();
    struct entry *entry = take(key);
    if (entry) {
        cipher->encrypt(entry->context, &text, tag);
        give(entry, false);
        evict(key);
        key->serial = ++serials;
        key->rekeys++;
    }
    process_unlock();
    explicit_bzero(tag, sizeof tag);
    return entry;
}

bool key_advance(struct key *key, uint32_t rekeys)
{
    while ((int32_t)(rekeys - key->rekeys) > 0)
        if (!rekey(key))
            return false;
    return key->rekeys == rekeys;
}

/* Differs from what it was in any process that we were copied from, seen by the library or not. */
static uint32_t lineage(void)
{
    static _Atomic uint32_t latest;
    uint32_t none = 0;

    if (cache->lineage == 0)
        atomic_compare_exchange_strong(&cache->lineage, &none, ++latest);
    return cache->lineage;
}

bool key_next_nonce(struct key *key, uint8_t out[CIPHER_NONCE_SIZE])
{
    if (key->nonce_lineage != lineage() || key->nonce_pid != process_id()) {
        if (kernel(getrandom, key->nonce, CIPHER_NONCE_SIZE, 0) != CIPHER_NONCE_SIZE)
            return false;
        key->nonce_lineage = lineage();
        key->nonce_pid = process_id();
    }
    record_next_nonce(key->nonce);
    memcpy(out, key->nonce, CIPHER_NONCE_SIZE);
    return true;
}

bool key_seal(struct key *key, const struct cipher_text *text)
{
    struct entry *entry = take(key);

    if (!entry)
        return false;
    cipher->encrypt(entry->context, text, text->out + text->in.size);
    put_back(entry, key);
    return true;
}

bool key_open(struct key *key, const struct cipher_text *text)
{
    struct entry *entry = take(key);
    uint8_t tag[CIPHER_TAG_SIZE];

    if (!entry)
        return false;
    cipher->decrypt(entry->context, text, tag);
    put_back(entry, key);
    return cipher->tags_match(tag, text->in.data + text->in.size);
}

#include "tests/unit/client/timeline.h"

#include "tests/unit/client/bench.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

enum {
    MS = 1000,
    TEXT_SIZE = 1024,
};

struct player {
    struct bench bench;
    FILE *transcript;
    uint64_t noted_at;
    bool noted_outcome;
    bool noted_port;
    enum hint noted_lesson;
};

__attribute__((format(printf, 2, 3))) static void note(struct bench *bench, const char *format, ...)
{
    struct player *player = (struct player *)bench;
    va_list arguments;

    if (ftell(player->transcript) > 0)
        fputs(", ", player->transcript);
    if (bench->now != player->noted_at)
        fprintf(player->transcript, "%llu ", (unsigned long long)bench->now / MS);
    player->noted_at = bench->now;
    va_start(arguments, format);
    vfprintf(player->transcript, format, arguments);
    va_end(arguments);
}

static void note_segment(struct bench *bench, const struct segment *segment)
{
    struct offer offer = offer_read(segment->options, NULL);
    const char *kind = segment->flags == SEGMENT_RST ? "RST"
                       : segment->data.size > 0      ? "SYN-U"
                       : offer.inspace_u             ? "alternative"
                       : offer.inspace_o             ? "SYN-O"
                                                     : "SYN";

    note(bench, "> %s %u", kind, segment->source.port);
}

static void note_outcome(struct bench *bench)
{
    const struct client *client = &bench->client;

    if (client->outcome == CLIENT_FAILED)
        note(bench, "= %s", strerrorname_np(client->error));
    else if (client->outcome == CLIENT_UPGRADED)
        note(bench, "= upgraded %u", client_winner(client, bench->now).local.port);
    else
        note(bench, "= ordinary %u (%s)", client_winner(client, bench->now).local.port,
             reason_name(client->reason));
}

static bool becomes(bool *noted, bool is)
{
    bool was = *noted;

    *noted |= is;
    return is && !was;
}

static void note_results(struct bench *bench)
{
    static const char *const lessons[] = {NULL, "upgraded", "legacy", "blocked", "unsafe"};
    struct player *player = (struct player *)bench;
    const struct client *client = &bench->client;

    if (becomes(&player->noted_port, client->final_port))
        note(bench, "= port %u", client->final_port);
    if (becomes(&player->noted_outcome, client->outcome != CLIENT_PENDING))
        note_outcome(bench);
    if (client_lesson(client) != player->noted_lesson)
        note(bench, "= learn %s", lessons[client_lesson(client)]);
    player->noted_lesson = client_lesson(client);
}

static void play_answer(struct bench *bench, const char *word, unsigned port)
{
    static const char *const words[ANSWERS] = {
        "SYN/ACK", "SYN/ACK+data", "SYN/ACK-U", "RST", "abort", "ACK", "ICMP", "too-big", "Retry"};
    enum answer answer = 0;

    while (answer < ANSWERS && strcmp(words[answer], word) != 0)
        answer++;
    assert_true(answer < ANSWERS && port <= bench->ports);
    bench_answer(bench, &bench->syns[port], answer);
}

static void play_program(struct bench *bench, const char *word, unsigned number)
{
    static const uint8_t payload[BENCH_MSS];

    if (strcmp(word, "port") == 0)
        client_want_port(&bench->client, (uint64_t)number * MS, bench->now);
    else if (strcmp(word, "write") == 0)
        client_offer_payload(&bench->client, (struct bytes){payload, number}, bench->now);
    else
        client_cancel(&bench->client);
    note_results(bench);
}

static void play_event(struct bench *bench, char *event)
{
    char *rest;
    uint64_t at = strtoull(event, &rest, 10) * MS;

    if (rest != event)
        bench_wait(bench, at);
    rest += strspn(rest, " ");
    if (*rest != '<' && *rest != '?')
        return;
    note(bench, "%s", rest);

    char *word = rest + 2;
    char *space = strchr(word, ' ');
    unsigned number = space ? (unsigned)strtoul(space, NULL, 10) : 0;

    if (space)
        *space = '\0';
    (*rest == '<' ? play_answer : play_program)(bench, word, number);
}

static void play(void **state)
{
    const struct timeline *timeline = *state;
    char transcript[TEXT_SIZE] = "";
    char events[TEXT_SIZE];
    struct player player = {
        .bench.spare_ports = timeline->one_port ? 0 : CLIENT_PORTS_MAX,
        .bench.sent = note_segment,
        .bench.stepped = note_results,
        .transcript = fmemopen(transcript, sizeof transcript, "w"),
    };

    snprintf(events, sizeof events, "%s", timeline->events);
    bench_start(&player.bench, timeline->plan);
    client_limit(&player.bench.client, CLIENT_SYN_RETRIES, timeline->timeout_ms);
    for (char *rest = events; rest;)
        play_event(&player.bench, strsep(&rest, ","));
    bench_wait(&player.bench, CLIENT_NEVER - 1);
    fclose(player.transcript);
    assert_string_equal(transcript, timeline->events);
}

int timelines_run(const char *group, const struct timeline *timelines, size_t count)
{
    struct CMUnitTest *tests = calloc(count, sizeof *tests);

    if (!tests)
        return 1;
    for (size_t i = 0; i < count; i++)
        tests[i] = (struct CMUnitTest){timelines[i].name, play, NULL, NULL, (void *)&timelines[i]};

    int failures = _cmocka_run_group_tests(group, tests, count, NULL, NULL);
    free(tests);
    return failures;
}

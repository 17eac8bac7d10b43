/* The client's handshake, as timelines: see timeline.h. */
#include "tests/unit/client/timeline.h"

#define RUN(group) timelines_run(#group, group, sizeof(group) / sizeof *(group))

/* §2.1.1: every order of arrival. */
static const struct timeline dual[] = {
    {"upgraded_answer_first", .events =
                                  "> SYN-U 1, > SYN 2, "
                                  "10 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded, "
                                  "11 < SYN/ACK 2, > RST 2"},
    {"upgraded_answer_second", .events =
                                   "> SYN-U 1, > SYN 2, 10 < SYN/ACK 2, "
                                   "59 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded"},
    {"legacy_answer_first", .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK 1, > RST 1, "
                                      "900 < SYN/ACK 2, = ordinary 2 (legacy), = learn legacy"},
    {"legacy_answer_second", .events =
                                 "> SYN-U 1, > SYN 2, 10 < SYN/ACK 2, "
                                 "11 < SYN/ACK 1, > RST 1, = ordinary 2 (legacy), = learn legacy"},
    {"repeated_answers_change_nothing",
     .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK 2, 40 < SYN/ACK 2, "
               "41 < SYN/ACK 1, > RST 1, = ordinary 2 (legacy), = learn legacy, "
               "42 < SYN/ACK 1, > RST 1, < SYN/ACK 2"},
    {"unsafe_server_is_recorded_at_once",
     .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK+data 1, > RST 1, = learn unsafe, "
               "11 < SYN/ACK 2, = ordinary 2 (unsafe)"},
    {"closing_resets_both", .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK 2, "
                                      "20 ? close, > RST 1, > RST 2, = ECONNABORTED"},
    {"without_a_second_port_the_syns_take_turns",
     .events = "> SYN-U 1, 10 < SYN/ACK 1, > RST 1, > SYN 1, "
               "20 < SYN/ACK 1, = ordinary 1 (legacy), = learn legacy",
     .one_port = true},
};

/* §2.1.2. */
static const struct timeline loss[] = {
    {"latency_gives_up_after_50_ms", .events =
                                         "> SYN-U 1, > SYN 2, 10 < SYN/ACK 2, "
                                         "60 > RST 1, = ordinary 2 (blocked), = learn blocked"},
    {"answer_that_was_given_up_corrects_the_lesson",
     .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK 2, "
               "60 > RST 1, = ordinary 2 (blocked), = learn blocked, "
               "900 < SYN/ACK-U 1, > RST 1, = learn upgraded"},
    {"late_unsafe_answer_corrects_it_too",
     .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK 2, "
               "60 > RST 1, = ordinary 2 (blocked), = learn blocked, "
               "900 < SYN/ACK+data 1, > RST 1, = learn unsafe"},
    {"latency_gives_up_after_a_longer_round_trip",
     .events = "> SYN-U 1, > SYN 2, 300 < SYN/ACK 2, "
               "600 > RST 1, = ordinary 2 (blocked), = learn blocked"},
    {"space_retransmits_twice_with_back_off",
     .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK 2, 60 > SYN-U 1, 160 > SYN-U 1, "
               "360 > RST 1, = ordinary 2 (blocked), = learn blocked",
     .plan = {.prefer = INSPACE_PREFER_SPACE}},
    {"space_wins_with_a_retransmission",
     .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK 2, 60 > SYN-U 1, "
               "70 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded",
     .plan = {.prefer = INSPACE_PREFER_SPACE}},
    {"lost_syn_is_retransmitted",
     .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK 1, > RST 1, 1000 > SYN 2, 3000 > SYN 2, "
               "3010 < SYN/ACK 2, = ordinary 2 (legacy), = learn legacy"},
    {"silence_repeats_only_the_syn",
     .events = "> SYN-U 1, > SYN 2, 1000 > SYN 2, 3000 > SYN 2, 7000 > SYN 2, 15000 > SYN 2, "
               "31000 > SYN 2, 63000 > SYN 2, 127000 > RST 1, > RST 2, = ETIMEDOUT"},
    {"silence_under_space_repeats_the_syn_u_then_the_syn",
     .events = "> SYN-U 1, > SYN 2, 1000 > SYN-U 1, 3000 > SYN-U 1, 7000 > SYN 2, "
               "7010 < SYN/ACK 2, 7060 > RST 1, = ordinary 2 (blocked), = learn blocked",
     .plan = {.prefer = INSPACE_PREFER_SPACE}},
    {"loss_of_both_does_not_blame_the_path",
     .events = "> SYN-U 1, > SYN 2, 1000 > SYN 2, 1010 < SYN/ACK 2, "
               "1060 > RST 1, = ordinary 2 (blocked)"},
    {"slow_upgraded_answer_still_wins",
     .events = "> SYN-U 1, > SYN 2, 1000 > SYN 2, "
               "1500 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded"},
    {"late_legacy_answer_brings_the_syn_forward",
     .events = "> SYN-U 1, > SYN 2, 1000 > SYN-U 1, 1010 < SYN/ACK 1, > RST 1, 1060 > SYN 2, "
               "1070 < SYN/ACK 2, = ordinary 2 (legacy), = learn legacy",
     .plan = {.prefer = INSPACE_PREFER_SPACE}},
    {"user_timeout_ends_it",
     .events = "> SYN-U 1, > SYN 2, 1000 > SYN 2, 2500 > RST 1, > RST 2, = ETIMEDOUT",
     .timeout_ms = 2500},
    {"user_timeout_does_not_prolong_it",
     .events = "> SYN-U 1, > SYN 2, 1000 > SYN 2, 3000 > SYN 2, 7000 > SYN 2, 15000 > SYN 2, "
               "31000 > SYN 2, 63000 > SYN 2, 127000 > RST 1, > RST 2, = ETIMEDOUT",
     .timeout_ms = 600000},
    {"timeout_takes_an_answer_that_is_waiting",
     .events = "> SYN-U 1, > SYN 2, 900 < SYN/ACK 2, "
               "1000 > RST 1, = ordinary 2 (blocked), = learn blocked",
     .timeout_ms = 1000},
};

/* Resets and ICMP errors. */
static const struct timeline faults[] = {
    {"closed_port", .events = "> SYN-U 1, > SYN 2, 10 < RST 1, < RST 2, = ECONNREFUSED"},
    {"closed_port_in_the_other_order",
     .events = "> SYN-U 1, > SYN 2, 10 < RST 2, < RST 1, = ECONNREFUSED"},
    {"closed_port_behind_a_blocking_path",
     .events = "> SYN-U 1, > SYN 2, 10 < RST 2, 60 > RST 1, = ECONNREFUSED",
     .plan = {.prefer = INSPACE_PREFER_SPACE}},
    {"syn_u_alone_is_reset", .events = "> SYN-U 1, > SYN 2, 10 < RST 1, "
                                       "11 < SYN/ACK 2, = ordinary 2 (blocked), = learn blocked"},
    {"syn_alone_is_reset", .events = "> SYN-U 1, > SYN 2, 10 < RST 2, "
                                     "11 < SYN/ACK-U 1, = upgraded 1, = learn upgraded"},
    {"answer_is_withdrawn", .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK 2, 11 < abort 2, 61 > RST "
                                      "1, = ECONNREFUSED, = learn blocked"},
    {"reset_without_an_ack_does_not_count",
     .events = "> SYN-U 1, > SYN 2, "
               "10 < abort 1, < abort 2, < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded"},
    {"unreachable", .events = "> SYN-U 1, > SYN 2, 10 < ICMP 1, < ICMP 2, = EHOSTUNREACH"},
    {"one_error_is_enough_in_the_end",
     .events = "> SYN-U 1, > SYN 2, 10 < ICMP 2, 60 > RST 1, = EHOSTUNREACH"},
    {"error_after_the_answer_does_not_count",
     .events = "> SYN-U 1, > SYN 2, "
               "10 < SYN/ACK 2, < ICMP 2, < ICMP 1, = ordinary 2 (blocked), = learn blocked"},
    {"path_mtu_is_too_small_for_the_syn_u", .events =
                                                "> SYN-U 1, > SYN 2, 5 < too-big 1, < too-big 2, "
                                                "10 < SYN/ACK 2, = ordinary 2 (options-too-big)"},
    {"time_wait_is_reset_and_the_syn_repeated_once",
     .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK 1, > RST 1, < ACK 2, > RST 2, > SYN 2, "
               "20 < ACK 2, > RST 2, 1010 > SYN 2, "
               "1020 < SYN/ACK 2, = ordinary 2 (legacy), = learn legacy"},
};

/* §3.1: a lone SYN-U. */
static const struct timeline whitelisted[] = {
    {"lone_syn_u_is_enough",
     .events = "> SYN-U 1, 10 < SYN/ACK-U 1, = upgraded 1, = learn upgraded",
     .plan = {.whitelisted = true, .known_rtt_us = 10000}},
    {"ordinary_answer_corrects_it",
     .events = "> SYN-U 1, 10 < SYN/ACK 1, > RST 1, > SYN 2, "
               "20 < SYN/ACK 2, = ordinary 2 (legacy), = learn legacy",
     .plan = {.whitelisted = true, .known_rtt_us = 10000}},
    {"silence_lasts_twice_the_rtt_and_50_ms",
     .events = "> SYN-U 1, 70 > SYN 2, "
               "80 < SYN/ACK 2, > RST 1, = ordinary 2 (blocked), = learn blocked",
     .plan = {.whitelisted = true, .known_rtt_us = 10000}},
    {"unknown_rtt_counts_as_500_ms",
     .events = "> SYN-U 1, 1050 > SYN 2, "
               "1060 < SYN/ACK 2, > RST 1, = ordinary 2 (blocked), = learn blocked",
     .plan = {.whitelisted = true}},
    {"late_answer_still_wins",
     .events = "> SYN-U 1, 70 > SYN 2, "
               "75 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded",
     .plan = {.whitelisted = true, .known_rtt_us = 10000}},
    {"space_retransmits_once_the_server_has_answered",
     .events = "> SYN-U 1, 70 > SYN 2, 80 < SYN/ACK 2, 130 > SYN-U 1, "
               "140 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded",
     .plan = {.whitelisted = true, .known_rtt_us = 10000, .prefer = INSPACE_PREFER_SPACE}},
    {"reset_is_checked_with_a_syn",
     .events = "> SYN-U 1, 10 < RST 1, > SYN 2, 20 < RST 2, = ECONNREFUSED",
     .plan = {.whitelisted = true, .known_rtt_us = 10000}},
    {"explicit_falls_back_without_a_syn_o",
     .events = "> SYN-U 1, 10 < SYN/ACK 1, > RST 1, > SYN 2, "
               "20 < SYN/ACK 2, = ordinary 2 (legacy), = learn legacy",
     .plan = {.whitelisted = true, .known_rtt_us = 10000, .handshake = INSPACE_HANDSHAKE_EXPLICIT}},
};

/* INSPACE_REQUIRE. */
static const struct timeline required[] = {
    {"legacy_server_fails_at_once",
     .events = "> SYN-U 1, > SYN 2, "
               "10 < SYN/ACK 1, > RST 1, > RST 2, = EPROTONOSUPPORT, = learn legacy",
     .plan = {.requires_upgrade = true}},
    {"blocked_path_fails_after_retransmissions",
     .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK 2, 60 > SYN-U 1, 160 > SYN-U 1, "
               "360 > RST 1, > RST 2, = EPROTONOSUPPORT, = learn blocked",
     .plan = {.requires_upgrade = true}},
    {"closed_port_is_still_refused",
     .events = "> SYN-U 1, > SYN 2, 10 < RST 1, < RST 2, = ECONNREFUSED",
     .plan = {.requires_upgrade = true}},
    {"port_is_known_at_once",
     .events = "> SYN-U 1, > SYN 2, ? port 200, = port 1, "
               "300 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded",
     .plan = {.requires_upgrade = true}},
};

/* A.2. */
static const struct timeline explicit_variant[] = {
    {"upgraded_server",
     .events = "> SYN-U 1, > SYN-O 2, "
               "10 < RST 2, < SYN/ACK-U 1, = upgraded 1, = learn upgraded",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT}},
    {"legacy_server",
     .events = "> SYN-U 1, > SYN-O 2, "
               "10 < SYN/ACK 1, > RST 1, < SYN/ACK 2, = ordinary 2 (legacy), = learn legacy",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT}},
    {"latency_falls_back_to_a_plain_syn",
     .events = "> SYN-U 1, > SYN-O 2, 10 < RST 2, 60 > RST 1, > SYN 3, "
               "70 < SYN/ACK 3, = ordinary 3 (blocked), = learn blocked",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT}},
    {"answer_during_the_fallback_is_still_learned",
     .events = "> SYN-U 1, > SYN-O 2, 10 < RST 2, 60 > RST 1, > SYN 3, 65 < SYN/ACK-U 1, > RST 1, "
               "70 < SYN/ACK 3, = ordinary 3 (blocked), = learn upgraded",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT}},
    {"space_retransmits_first",
     .events = "> SYN-U 1, > SYN-O 2, 10 < RST 2, 60 > SYN-U 1, 160 > SYN-U 1, "
               "360 > RST 1, > SYN 3, 370 < SYN/ACK 3, = ordinary 3 (blocked), = learn blocked",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT, .prefer = INSPACE_PREFER_SPACE}},
    {"silence_drops_the_option",
     .events = "> SYN-U 1, > SYN-O 2, 1000 > SYN 2, 1010 < SYN/ACK 2, "
               "1060 > RST 1, = ordinary 2 (blocked), = learn blocked",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT}},
    {"silence_under_space_repeats_the_syn_u",
     .events = "> SYN-U 1, > SYN-O 2, 1000 > SYN-U 1, "
               "1010 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT, .prefer = INSPACE_PREFER_SPACE}},
    {"both_successful_upgraded_last",
     .events = "> SYN-U 1, > SYN-O 2, 10 < SYN/ACK 2, "
               "60 > RST 1, = ordinary 2 (blocked), = learn blocked, "
               "70 < SYN/ACK-U 1, > RST 1, = learn upgraded",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT}},
    {"both_successful_ordinary_last",
     .events = "> SYN-U 1, > SYN-O 2, "
               "10 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded, "
               "20 < SYN/ACK 2, > RST 2",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT}},
    {"both_aborted",
     .events = "> SYN-U 1, > SYN-O 2, 10 < RST 2, < SYN/ACK 1, > RST 1, > alternative 3, "
               "20 < SYN/ACK-U 3, = upgraded 3",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT}},
    {"both_aborted_in_the_other_order",
     .events = "> SYN-U 1, > SYN-O 2, 10 < SYN/ACK 1, > RST 1, < RST 2, > alternative 3, "
               "20 < SYN/ACK-U 3, = upgraded 3",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT, .requires_upgrade = true}},
    {"alternative_meets_a_legacy_replica",
     .events = "> SYN-U 1, > SYN-O 2, 10 < RST 2, < SYN/ACK 1, > RST 1, > alternative 3, "
               "20 < SYN/ACK 3, > RST 3, > SYN 4, "
               "30 < SYN/ACK 4, = ordinary 4 (legacy), = learn legacy",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT}},
    {"alternative_meets_silence",
     .events = "> SYN-U 1, > SYN-O 2, 10 < RST 2, < SYN/ACK 1, > RST 1, > alternative 3, "
               "80 > SYN 4, 90 < SYN/ACK 4, > RST 3, = ordinary 4 (legacy), = learn legacy",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT}},
    {"unsafe_replica_gets_no_alternative",
     .events = "> SYN-U 1, > SYN-O 2, "
               "10 < RST 2, < SYN/ACK+data 1, > RST 1, > SYN 3, = learn unsafe, "
               "20 < SYN/ACK 3, = ordinary 3 (unsafe)",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT}},
    {"closed_port",
     .events = "> SYN-U 1, > SYN-O 2, 10 < RST 1, < RST 2, > SYN 3, 20 < RST 3, = ECONNREFUSED",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT}},
};

/* §4.3: getsockname. */
static const struct timeline port[] = {
    {"waits_for_the_winner", .events =
                                 "> SYN-U 1, > SYN 2, ? port 200, "
                                 "100 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded"},
    {"answers_once_one_port_is_left",
     .events = "> SYN-U 1, > SYN 2, ? port 200, 10 < SYN/ACK 1, > RST 1, = port 2, "
               "300 < SYN/ACK 2, = ordinary 2 (legacy), = learn legacy"},
    {"commits_to_the_ordinary_port",
     .events =
         "> SYN-U 1, > SYN 2, ? port 200, 200 = port 2, "
         "300 < SYN/ACK-U 1, > RST 1, < SYN/ACK 2, = ordinary 2 (port-needed), = learn upgraded"},
    {"commits_to_an_answer_that_is_waiting", .events =
                                                 "> SYN-U 1, > SYN 2, ? port 200, 150 < SYN/ACK 2, "
                                                 "200 = port 2, = ordinary 2 (port-needed), "
                                                 "210 < SYN/ACK-U 1, > RST 1, = learn upgraded"},
    {"stops_listening_after_a_short_while",
     .events = "> SYN-U 1, > SYN 2, ? port 200, 200 = port 2, "
               "300 < SYN/ACK 2, = ordinary 2 (port-needed), 600 > RST 1, = learn blocked"},
    {"lone_syn_u_lends_its_port",
     .events = "> SYN-U 1, ? port 200, = port 1, 70 > RST 1, > SYN 1, "
               "80 < SYN/ACK 1, = ordinary 1 (blocked), = learn blocked",
     .plan = {.whitelisted = true, .known_rtt_us = 10000}},
    {"reset_syn_o_leaves_one_port",
     .events = "> SYN-U 1, > SYN-O 2, ? port 200, "
               "10 < RST 2, = port 1, < SYN/ACK 1, > RST 1, > alternative 1, "
               "20 < SYN/ACK-U 1, = upgraded 1",
     .plan = {.handshake = INSPACE_HANDSHAKE_EXPLICIT}},
};

/* A.4 and Fast Open: SYNs that wait for the first write. */
static const struct timeline payload[] = {
    {"write_releases_them",
     .events = "30 ? write 5, > SYN-U 1, > SYN 2, "
               "40 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded",
     .plan = {.awaits_payload = true}},
    {"they_wait_200_ms_at_most",
     .events = "200 > SYN-U 1, > SYN 2, 205 ? write 5, "
               "210 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded",
     .plan = {.awaits_payload = true}},
    {"closing_sends_nothing", .events = "30 ? close, = ECONNABORTED",
     .plan = {.awaits_payload = true}},
    {"early_port_is_the_syn_us",
     .events = "? port 200, = port 1, 30 ? write 5, > SYN-U 1, > SYN 2, 40 < SYN/ACK 2, "
               "90 > RST 1, > RST 2, > SYN 1, "
               "100 < SYN/ACK 1, = ordinary 1 (blocked), = learn blocked",
     .plan = {.awaits_payload = true}},
};

static const struct timeline own_socket[] = {
    {"legacy_server_gets_a_syn_from_the_same_port",
     .events = "> SYN-U 1, = port 1, 10 < SYN/ACK 1, > RST 1, > SYN 1, "
               "20 < SYN/ACK 1, = ordinary 1 (legacy), = learn legacy",
     .plan = {.one_port = true}},
    {"silence_falls_back_within_a_second",
     .events = "> SYN-U 1, = port 1, 550 > RST 1, > SYN 1, "
               "560 < SYN/ACK 1, = ordinary 1 (blocked), = learn blocked",
     .plan = {.one_port = true}},
    {"space_sends_three_syn_us_first",
     .events = "> SYN-U 1, = port 1, 550 > SYN-U 1, 1650 > SYN-U 1, 3850 > RST 1, > SYN 1, "
               "3860 < SYN/ACK 1, = ordinary 1 (blocked), = learn blocked",
     .plan = {.one_port = true, .prefer = INSPACE_PREFER_SPACE}},
};

#define MUST_ENCRYPT .offers_key = true, .requires_key = true, .requires_upgrade = true

static const struct timeline key[] = {
    {"no_ordinary_syn_is_ever_sent",
     .events = "> SYN-U 1, 550 > SYN-U 1, 1650 > SYN-U 1, 3850 > SYN-U 1, "
               "5000 > RST 1, = ETIMEDOUT",
     .plan = {MUST_ENCRYPT}, .timeout_ms = 5000},
    {"a_reset_is_a_refusal", .events = "> SYN-U 1, 10 < RST 1, = ECONNREFUSED",
     .plan = {MUST_ENCRYPT}},
    {"a_legacy_server_is_an_error",
     .events = "> SYN-U 1, 10 < SYN/ACK 1, > RST 1, = EPROTONOSUPPORT, = learn legacy",
     .plan = {MUST_ENCRYPT}},
    {"retry_ends_the_ordinary_connection",
     .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK 2, < Retry 1, > RST 2, > RST 1, > SYN-U 1, "
               "80 > SYN-U 1, 220 > SYN-U 1, 500 > SYN-U 1, "
               "510 < SYN/ACK-U 1, = upgraded 1, = learn upgraded",
     .plan = {.offers_key = true}},
    {"a_refused_ordinary_syn_does_not_end_it",
     .events = "> SYN-U 1, > SYN 2, 10 < RST 2, 60 > SYN-U 1, "
               "70 < SYN/ACK-U 1, = upgraded 1, = learn upgraded",
     .plan = {.offers_key = true}},
    {"an_outage_does_not_cost_the_key",
     .events = "> SYN-U 1, > SYN 2, 1000 > SYN-U 1, 3000 > SYN-U 1, 7000 > SYN 2, "
               "7010 < SYN/ACK 2, 7060 > SYN-U 1, "
               "7070 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded",
     .plan = {.offers_key = true}},
    {"a_lost_kem_key_is_left_out",
     .events = "> SYN-U 1, > SYN 2, 10 < SYN/ACK 2, 60 > SYN-U 1, 160 > SYN-U 1, "
               "360 > RST 1, > SYN-U 1, 370 < SYN/ACK-U 1, > RST 2, = upgraded 1, = learn upgraded",
     .plan = {.offers_key = true, .can_shrink = true}},
    {"at_once_if_the_path_says_so",
     .events = "> SYN-U 1, 10 < too-big 1, > RST 1, > SYN-U 1, "
               "20 < SYN/ACK-U 1, = upgraded 1, = learn upgraded",
     .plan = {MUST_ENCRYPT, .can_shrink = true}},
};

int main(void)
{
    return RUN(dual) + RUN(loss) + RUN(faults) + RUN(whitelisted) + RUN(required) +
           RUN(explicit_variant) + RUN(port) + RUN(payload) + RUN(own_socket) + RUN(key);
}

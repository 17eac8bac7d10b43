#include "preload/stream/record.h"

bool record_seal(struct key *key, const struct record_place *place, uint8_t *record,
                 size_t frame_size)
{
    uint8_t nonce[CIPHER_NONCE_SIZE];
    uint8_t associated[RECORD_ASSOCIATED_SIZE];
    uint8_t *frame = record + RECORD_HEADER_SIZE;

    if (!key_advance(key, place->rekeys) || !key_next_nonce(key, nonce))
        return false;
    record_put_header(record, frame_size, nonce);
    record_put_associated(associated, place->number, frame_size);
    frame[frame_size + CIPHER_TAG_SIZE] = 0;
    return key_seal(key, &(struct cipher_text){
                             nonce, {associated, sizeof associated}, {frame, frame_size}, frame});
}

bool record_open(struct key *key, const struct record_place *place, const uint8_t *record,
                 uint8_t *plaintext, struct record_frame *out)
{
    size_t size = record_frame_size(record);
    uint8_t associated[RECORD_ASSOCIATED_SIZE];
    struct cipher_text text = {
        .nonce = record + RECORD_NONCE_OFFSET,
        .associated = {associated, sizeof associated},
        .in = {record + RECORD_HEADER_SIZE, size},
        .out = plaintext,
    };

    record_put_associated(associated, place->number, size);
    return !place->ended && key_advance(key, place->rekeys) && key_open(key, &text) &&
           record_frame_decode((struct bytes){plaintext, size}, out);
}

struct record_place record_place_after(struct record_place place, unsigned signals)
{
    place.number++;
    place.rekeys += (signals & RECORD_REKEY) != 0;
    place.since_rekey = signals & RECORD_REKEY ? 0 : place.since_rekey + 1;
    place.ended = signals & RECORD_END;
    return place;
}

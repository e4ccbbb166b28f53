#include "link.h"

#include <math.h>
#include <msgpack.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>
#include <zmq.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "arrays are copied as they lie in memory, which needs a little-endian host"
#endif

enum { VERSION = 1, MAX_REPLY_BYTES = 1 << 16 };

/* Writing */

typedef struct {
    msgpack_sbuffer buffer;
    msgpack_packer packer;
} draft;

static void put_text(msgpack_packer *p, const char *text) {
    msgpack_pack_str_with_body(p, text, strlen(text));
}

static void put_count(msgpack_packer *p, const char *key, uint64_t value) {
    put_text(p, key);
    msgpack_pack_uint64(p, value);
}

static void put_reals(msgpack_packer *p, const char *key, const double *values, size_t count) {
    put_text(p, key);
    msgpack_pack_bin_with_body(p, values, count * sizeof *values);
}

static void put_user_counts(msgpack_packer *p, const char *key, const unsigned values[USERS]) {
    put_text(p, key);
    msgpack_pack_array(p, USERS);
    for (int user = 0; user < USERS; user++) msgpack_pack_uint64(p, values[user]);
}

/* Starts a message that has this many fields besides the three that all have. */
static msgpack_packer *begin(draft *d, const link_state *link, const char *type, size_t fields) {
    msgpack_sbuffer_init(&d->buffer);
    msgpack_packer_init(&d->packer, &d->buffer, msgpack_sbuffer_write);
    msgpack_pack_map(&d->packer, 3 + fields);
    put_count(&d->packer, "version", VERSION);
    put_text(&d->packer, "type");
    put_text(&d->packer, type);
    put_count(&d->packer, "session", link->session);
    return &d->packer;
}

static void send_draft(draft *d, link_state *link) {
    zmq_send(link->socket, d->buffer.data, d->buffer.size, ZMQ_DONTWAIT);
    msgpack_sbuffer_destroy(&d->buffer);
}

void link_send_hello(link_state *link) {
    draft d;
    msgpack_packer *p = begin(&d, link, "hello", 4);
    put_count(p, "revision", 1);
    put_text(p, "cell");
    put_text(p, link->spec.name);
    put_text(p, "spec");
    msgpack_pack_map(p, 5);
    put_reals(p, "sinr_db", &link->spec.sinr_db, 1);
    put_reals(p, "outage", &link->spec.outage, 1);
    put_reals(p, "noise_power", &link->spec.noise_power, 1);
    put_reals(p, "error_variance", &link->spec.error_variance, 1);
    put_text(p, "max_power");
    msgpack_pack_double(p, link->spec.max_power);
    put_text(p, "sizes");
    msgpack_pack_array(p, 1);
    msgpack_pack_array(p, 2);
    msgpack_pack_uint64(p, USERS);
    msgpack_pack_uint64(p, ANTENNAS);
    send_draft(&d, link);
}

void link_send_csi(link_state *link, uint64_t slot, double complex H[USERS][ANTENNAS]) {
    draft d;
    msgpack_packer *p = begin(&d, link, "csi", 2);
    put_count(p, "slot", slot);
    put_text(p, "H");
    msgpack_pack_array(p, 3);
    msgpack_pack_uint64(p, USERS);
    msgpack_pack_uint64(p, ANTENNAS);
    msgpack_pack_bin_with_body(p, H, USERS * sizeof *H);
    send_draft(&d, link);
    link->sent_slot = slot;
}

void link_send_report(link_state *link, uint64_t slot, const unsigned promised_slots[USERS],
                      const unsigned outage_slots[USERS]) {
    unsigned ids[USERS];
    for (unsigned user = 0; user < USERS; user++) ids[user] = user;
    draft d;
    msgpack_packer *p = begin(&d, link, "outage_report", 4);
    put_count(p, "slot", slot);
    put_user_counts(p, "user_ids", ids);
    put_user_counts(p, "promised_slots", promised_slots);
    put_user_counts(p, "outage_slots", outage_slots);
    send_draft(&d, link);
}

/* Reading */

static bool is_text(msgpack_object value, const char *text) {
    return value.type == MSGPACK_OBJECT_STR && value.via.str.size == strlen(text) &&
           memcmp(value.via.str.ptr, text, value.via.str.size) == 0;
}

static bool is_count(msgpack_object value, uint64_t least, uint64_t most) {
    return value.type == MSGPACK_OBJECT_POSITIVE_INTEGER && least <= value.via.u64 &&
           value.via.u64 <= most;
}

/* The value of a field, or nil. Fields that nobody asks for are thereby ignored. */
static msgpack_object field(msgpack_object map, const char *key) {
    for (uint32_t i = 0; map.type == MSGPACK_OBJECT_MAP && i < map.via.map.size; i++)
        if (is_text(map.via.map.ptr[i].key, key)) return map.via.map.ptr[i].val;
    return (msgpack_object){.type = MSGPACK_OBJECT_NIL};
}

/* A bin is not aligned, so it is copied and never cast. */
static bool copy_bin(msgpack_object value, void *out, size_t size) {
    if (value.type != MSGPACK_OBJECT_BIN || value.via.bin.size != size) return false;
    memcpy(out, value.via.bin.ptr, size);
    return true;
}

static bool read_beams(link_state *link, msgpack_object message, beams *out) {
    beams read;
    msgpack_object slot = field(message, "slot"), W = field(message, "W");
    if (!is_count(slot, link->next_slot, link->sent_slot) || W.type != MSGPACK_OBJECT_ARRAY ||
        W.via.array.size != 3 || !is_count(W.via.array.ptr[0], ANTENNAS, ANTENNAS) ||
        !is_count(W.via.array.ptr[1], USERS, USERS) ||
        !copy_bin(W.via.array.ptr[2], read.W, sizeof read.W) ||
        !copy_bin(field(message, "served"), read.served, sizeof read.served) ||
        !copy_bin(field(message, "sinr_db"), read.sinr_db, sizeof read.sinr_db))
        return false;
    double power = 0;
    for (int antenna = 0; antenna < ANTENNAS; antenna++)
        for (int user = 0; user < USERS; user++) power += pow(cabs(read.W[antenna][user]), 2);
    if (!isfinite(power) || power > link->spec.max_power * (1 + 1e-9)) return false;
    read.slot = slot.via.u64;
    link->next_slot = read.slot + 1;
    *out = read;
    return true;
}

static link_event read_error(link_state *link, msgpack_object message) {
    msgpack_object code = field(message, "code"), cause = field(message, "message");
    if (is_text(code, "unknown_cell")) { /* the controller restarted, or the cell expired */
        link->welcomed = false;
        link_send_hello(link);
        return LINK_OTHER;
    }
    if (cause.type == MSGPACK_OBJECT_STR)
        fprintf(stderr, "controller: %.*s\n", (int)cause.via.str.size, cause.via.str.ptr);
    bool about_hello = field(message, "revision").type != MSGPACK_OBJECT_NIL;
    return about_hello && !is_text(code, "busy") ? LINK_REFUSED : LINK_OTHER;
}

static link_event read_message(link_state *link, msgpack_object message, beams *out) {
    msgpack_object type = field(message, "type");
    if (is_text(type, "error")) return read_error(link, message);
    if (!is_count(field(message, "version"), VERSION, VERSION)) return LINK_OTHER;
    if (is_text(type, "beamformers") && read_beams(link, message, out)) return LINK_BEAMS;
    if (is_text(type, "welcome") && !link->welcomed) {
        link->welcomed = true;
        return LINK_WELCOMED;
    }
    return LINK_OTHER;
}

link_event link_receive(link_state *link, long timeout_ms, beams *out) {
    zmq_pollitem_t item = {.socket = link->socket, .events = ZMQ_POLLIN};
    if (zmq_poll(&item, 1, timeout_ms) < 1) return LINK_SILENT;
    char frame[MAX_REPLY_BYTES];
    int size = zmq_recv(link->socket, frame, sizeof frame, ZMQ_DONTWAIT);
    if (size < 0 || size > MAX_REPLY_BYTES) return LINK_OTHER;
    link_event event = LINK_OTHER;
    msgpack_unpacked unpacked;
    msgpack_unpacked_init(&unpacked);
    if (msgpack_unpack_next(&unpacked, frame, (size_t)size, NULL) == MSGPACK_UNPACK_SUCCESS)
        event = read_message(link, unpacked.data, out);
    msgpack_unpacked_destroy(&unpacked);
    return event;
}

/* The connection */

static bool set_option(link_state *link, int option, int value) {
    return zmq_setsockopt(link->socket, option, &value, sizeof value) == 0;
}

static bool set_keys(link_state *link, const char *secret_key, const char *server_key) {
    char public_key[41];
    return zmq_curve_public(public_key, secret_key) == 0 &&
           zmq_setsockopt(link->socket, ZMQ_CURVE_SECRETKEY, secret_key, 41) == 0 &&
           zmq_setsockopt(link->socket, ZMQ_CURVE_PUBLICKEY, public_key, 41) == 0 &&
           zmq_setsockopt(link->socket, ZMQ_CURVE_SERVERKEY, server_key, 41) == 0;
}

bool link_open(link_state *link, const char *endpoint, cell_spec spec, const char *secret_key,
               const char *server_key) {
    *link = (link_state){.context = zmq_ctx_new(), .spec = spec};
    link->socket = zmq_socket(link->context, ZMQ_DEALER);
    if (getentropy(&link->session, sizeof link->session) != 0) return false;
    link->session |= 1; /* never 0 */
    return set_option(link, ZMQ_LINGER, 100) && set_option(link, ZMQ_IMMEDIATE, 1) &&
           set_option(link, ZMQ_RECONNECT_IVL, 50) &&
           (secret_key == NULL || set_keys(link, secret_key, server_key)) &&
           zmq_connect(link->socket, endpoint) == 0;
}

void link_close(link_state *link) {
    draft d;
    begin(&d, link, "goodbye", 0);
    send_draft(&d, link);
    zmq_close(link->socket);
    zmq_ctx_term(link->context);
}

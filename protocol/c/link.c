#define _POSIX_C_SOURCE 200809L

#include "link.h"

#include <math.h>
#include <msgpack.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>
#include <time.h>
#include <zmq.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "arrays are copied as they lie in memory, which needs a little-endian host"
#endif

enum { VERSION = 1, GRACE_MS = 100, NOT_ADMITTED = 3, OUT_OF_TIME = 4, MAX_ITEMS = 256 };

static size_t subbands_of(const link_state *link) {
    return link->spec.subbands ? link->spec.subbands : 1;
}

static double now_ms(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return 1e3 * now.tv_sec + 1e-6 * now.tv_nsec;
}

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

static void put_number(msgpack_packer *p, const char *key, double value) {
    put_text(p, key);
    msgpack_pack_double(p, value);
}

static void put_name(msgpack_packer *p, const char *key, const char *name) {
    put_text(p, key);
    put_text(p, name);
}

static void put_reals(msgpack_packer *p, const char *key, const double *values, size_t count) {
    put_text(p, key);
    msgpack_pack_bin_with_body(p, values, count * sizeof *values);
}

static void put_bool(msgpack_packer *p, const char *key, bool value) {
    put_text(p, key);
    (value ? msgpack_pack_true : msgpack_pack_false)(p);
}

/* An array, or a bin if there are more than an array may hold. */
static void put_counts(msgpack_packer *p, const char *key, const unsigned *values, size_t count) {
    put_text(p, key);
    if (count <= MAX_ITEMS) msgpack_pack_array(p, count);
    else msgpack_pack_bin(p, count * sizeof(uint64_t));
    for (size_t i = 0; i < count; i++) {
        uint64_t value = values[i];
        if (count <= MAX_ITEMS) msgpack_pack_uint64(p, value);
        else msgpack_pack_bin_body(p, &value, sizeof value);
    }
}

/* The users for which `chosen` is true, or all if it is NULL. */
static void put_users(msgpack_packer *p, const char *key, const bool chosen[USERS]) {
    unsigned ids[USERS] = {0}, count = 0;
    for (unsigned user = 0; user < USERS; user++)
        if (!chosen || chosen[user]) ids[count++] = user;
    put_counts(p, key, ids, count);
}

static void put_channel(msgpack_packer *p, const link_state *link, const double complex *H,
                        size_t rows) {
    put_text(p, "H");
    msgpack_pack_array(p, link->spec.subbands ? 4 : 3);
    if (link->spec.subbands) msgpack_pack_uint64(p, link->spec.subbands);
    msgpack_pack_uint64(p, rows);
    msgpack_pack_uint64(p, ANTENNAS);
    msgpack_pack_bin_with_body(p, H, subbands_of(link) * rows * ANTENNAS * sizeof *H);
}

static void put_mask(msgpack_packer *p, const link_state *link, link_mask mask) {
    _Static_assert(sizeof(bool) == 1, "flags are copied as they lie in memory");
    size_t subbands = link->spec.subbands ? mask.subbands : 1;
    put_text(p, "sounded");
    msgpack_pack_array(p, link->spec.subbands ? 4 : 3);
    if (link->spec.subbands) msgpack_pack_uint64(p, subbands);
    msgpack_pack_uint64(p, mask.rows);
    msgpack_pack_uint64(p, mask.antennas);
    msgpack_pack_bin_with_body(p, mask.flags, subbands * mask.rows * mask.antennas);
}

/* Starts a message that has this many fields besides the three that all have. */
static msgpack_packer *begin(draft *d, const link_state *link, const char *type, size_t fields) {
    msgpack_sbuffer_init(&d->buffer);
    msgpack_packer_init(&d->packer, &d->buffer, msgpack_sbuffer_write);
    msgpack_pack_map(&d->packer, 3 + fields);
    put_count(&d->packer, "version", VERSION);
    put_name(&d->packer, "type", type);
    put_count(&d->packer, "session", link->session);
    return &d->packer;
}

static bool send_draft(draft *d, link_state *link) {
    bool sent = zmq_send(link->socket, d->buffer.data, d->buffer.size, ZMQ_DONTWAIT) >= 0;
    msgpack_sbuffer_destroy(&d->buffer);
    return sent;
}

static void await_beams(link_state *link, uint64_t slot, double budget_ms) {
    if (link->updates == 0 || slot != link->sent_slot) { /* a repeat is as old as the first */
        size_t place = link->updates++ % REMEMBERED_UPDATES;
        link->sent[place].slot = slot;
        link->sent[place].expiry_ms = budget_ms > 0 ? now_ms() + budget_ms + GRACE_MS : INFINITY;
    }
    link->sent_slot = slot;
}

void link_send_hello(link_state *link) {
    const cell_spec *spec = &link->spec;
    draft d;
    size_t options = !!spec->phases + !!spec->max_layers + !!spec->mcs_table;
    msgpack_packer *p = begin(&d, link, "hello", 7 + options);
    put_count(p, "revision", 1);
    put_name(p, "cell", spec->name);
    put_name(p, "method", spec->method ? spec->method : spec->for_rate ? "loading" : "bernstein");
    put_name(p, "objective", spec->for_rate ? "rate" : "power");
    put_bool(p, "learning", spec->learning);
    if (spec->phases) put_bool(p, "coherent", spec->phases == PHASES_COHERENT);
    if (spec->max_layers) put_count(p, "max_layers", spec->max_layers);
    if (spec->mcs_table) put_name(p, "mcs_table", spec->mcs_table);
    put_text(p, "spec");
    msgpack_pack_map(p, 5);
    put_reals(p, "sinr_db", &spec->sinr_db, 1);
    put_reals(p, "outage", &spec->outage, 1);
    put_reals(p, "noise_power", &spec->noise_power, 1);
    if (spec->measurement_noise) put_reals(p, "measurement_noise", &spec->measurement_noise, 1);
    else put_reals(p, "error_variance", &spec->error_variance, 1);
    put_number(p, "max_power", spec->max_power);
    put_text(p, "sizes");
    msgpack_pack_array(p, 1);
    msgpack_pack_array(p, spec->subbands ? 3 : 2);
    msgpack_pack_uint64(p, USERS);
    msgpack_pack_uint64(p, ANTENNAS);
    if (spec->subbands) msgpack_pack_uint64(p, spec->subbands);
    send_draft(&d, link);
}

void link_send_update(link_state *link, const update *csi) {
    draft d;
    size_t fields = 2 + (csi->budget_ms > 0) + 3 * csi->timed + !!csi->sounded.flags;
    msgpack_packer *p = begin(&d, link, "csi", fields);
    put_count(p, "slot", csi->slot);
    put_channel(p, link, csi->H, USERS);
    if (csi->sounded.flags) put_mask(p, link, csi->sounded);
    if (csi->budget_ms > 0) put_number(p, "budget_ms", csi->budget_ms);
    if (csi->timed) {
        put_number(p, "csi_time_ms", csi->csi_time_ms);
        put_number(p, "apply_time_ms", csi->apply_time_ms);
        put_number(p, "apply_until_ms", csi->apply_until_ms);
    }
    send_draft(&d, link);
    await_beams(link, csi->slot, csi->budget_ms);
}

void link_send_csi(link_state *link, uint64_t slot, double complex H[USERS][ANTENNAS]) {
    link_send_update(link, &(update){.slot = slot, .H = &H[0][0]});
}

bool link_send_sounding(link_state *link, const link_sounding *sounding) {
    draft d;
    size_t rows = sounding->rows ? sounding->rows : USERS;
    size_t options = !!sounding->forget + !!sounding->user_ids + !!sounding->terminal_ids +
                     !!sounding->sounded.flags;
    msgpack_packer *p = begin(&d, link, "sounding", 3 + options);
    put_count(p, "slot", sounding->slot);
    put_channel(p, link, sounding->H, rows);
    put_number(p, "csi_time_ms", sounding->csi_time_ms);
    if (sounding->forget) put_users(p, "forget", sounding->forget);
    if (sounding->user_ids) put_counts(p, "user_ids", sounding->user_ids, rows);
    if (sounding->terminal_ids) put_counts(p, "terminal_ids", sounding->terminal_ids, rows);
    if (sounding->sounded.flags) put_mask(p, link, sounding->sounded);
    return send_draft(&d, link);
}

void link_send_request(link_state *link, const link_request *request) {
    draft d;
    size_t fields = 4 + (request->budget_ms > 0) + (request->weights != NULL);
    msgpack_packer *p = begin(&d, link, "request", fields);
    put_count(p, "slot", request->slot);
    put_users(p, "user_ids", NULL);
    put_number(p, "apply_time_ms", request->apply_time_ms);
    put_number(p, "apply_until_ms", request->apply_until_ms);
    if (request->budget_ms > 0) put_number(p, "budget_ms", request->budget_ms);
    if (request->weights) put_reals(p, "weights", request->weights, USERS);
    send_draft(&d, link);
    await_beams(link, request->slot, request->budget_ms);
}

void link_send_report(link_state *link, uint64_t slot, const unsigned promised_slots[USERS],
                      const unsigned outage_slots[USERS]) {
    draft d;
    msgpack_packer *p = begin(&d, link, "outage_report", 4);
    put_count(p, "slot", slot);
    put_users(p, "user_ids", NULL);
    put_counts(p, "promised_slots", promised_slots, USERS);
    put_counts(p, "outage_slots", outage_slots, USERS);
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

/* NULL unless it is a bin of this size. A bin is not aligned, so it is copied and never cast. */
static const char *bin(msgpack_object value, size_t size) {
    return value.type == MSGPACK_OBJECT_BIN && value.via.bin.size == size ? value.via.bin.ptr : NULL;
}

/* NULL unless the beams have the right shape, are finite, and keep the cap. */
static const char *checked_matrices(const link_state *link, msgpack_object W, size_t users) {
    size_t stacked = link->spec.subbands > 0, entries = subbands_of(link) * ANTENNAS * users;
    if (W.type != MSGPACK_OBJECT_ARRAY || W.via.array.size != 3 + stacked) return NULL;
    msgpack_object *parts = W.via.array.ptr + stacked;
    const char *data = bin(parts[2], entries * sizeof(double complex));
    if (data == NULL || !is_count(parts[0], ANTENNAS, ANTENNAS) || !is_count(parts[1], users, users))
        return NULL;
    if (stacked && !is_count(parts[-1], link->spec.subbands, link->spec.subbands)) return NULL;
    double power = 0, part;
    for (size_t i = 0; i < 2 * entries; i++) {
        memcpy(&part, data + i * sizeof part, sizeof part);
        power += part * part;
    }
    return isfinite(power) && power <= link->spec.max_power * (1 + 1e-9) ? data : NULL;
}

static bool in_table(const link_state *link, const char *mcs, size_t users) {
    const char *table = link->spec.mcs_table;
    int count = table == NULL ? 0 : strcmp(table, "64qam") == 0 ? 29 : 28;
    for (size_t k = 0; mcs && k < users; k++)
        if ((int8_t)mcs[k] < -1 || (int8_t)mcs[k] >= count) return false;
    return mcs != NULL;
}

static bool in_time(const link_state *link, uint64_t slot) {
    for (size_t i = 0; i < REMEMBERED_UPDATES && i < link->updates; i++)
        if (link->sent[i].slot == slot) return now_ms() <= link->sent[i].expiry_ms;
    return false;
}

static bool read_beams(link_state *link, msgpack_object message, beams *out) {
    const char *left_out = bin(field(message, "left_out"), USERS);
    size_t count = subbands_of(link), listed = 0, users[USERS];
    for (size_t user = 0; user < USERS; user++)
        if (!left_out || !left_out[user]) users[listed++] = user;
    if (link->spec.max_layers ? listed > link->spec.max_layers : listed < USERS) return false;
    msgpack_object slot = field(message, "slot"), indices = field(message, "mcs");
    const char *W = checked_matrices(link, field(message, "W"), listed),
               *served = bin(field(message, "served"), count * listed),
               *sinr_db = bin(field(message, "sinr_db"), count * listed * sizeof(double)),
               *reason = bin(field(message, "reason"), count * listed),
               *rate = bin(field(message, "rate"), listed * sizeof(double)),
               *mcs = bin(indices, listed);
    if (!is_count(slot, link->next_slot, link->sent_slot) || !W || !served || !sinr_db) return false;
    if (indices.type != MSGPACK_OBJECT_NIL && !in_table(link, mcs, listed)) return false;
    bool fresh = in_time(link, slot.via.u64);
    for (size_t s = 0; s < count; s++) {
        beams *b = &out[s];
        *b = (beams){.slot = slot.via.u64};
        memset(b->mcs, -1, sizeof b->mcs);
        if (left_out) memcpy(b->reason, left_out, sizeof b->reason);
        for (size_t k = 0, i = s * listed; k < listed; k++, i++) {
            size_t user = users[k], size = sizeof(double complex);
            for (size_t a = 0; a < ANTENNAS; a++)
                memcpy(&b->W[a][user], W + ((s * ANTENNAS + a) * listed + k) * size, size);
            memcpy(&b->sinr_db[user], sinr_db + i * sizeof(double), sizeof(double));
            if (fresh && rate) memcpy(&b->rate[user], rate + k * sizeof(double), sizeof(double));
            if (fresh && mcs) b->mcs[user] = (int8_t)mcs[k];
            b->served[user] = fresh && served[i];
            b->reason[user] = !fresh ? OUT_OF_TIME : reason ? reason[i] : !served[i] * NOT_ADMITTED;
        }
    }
    link->next_slot = slot.via.u64 + 1;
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
        msgpack_object ignored = field(message, "ignored");
        if (ignored.type == MSGPACK_OBJECT_ARRAY) {
            fputs("controller: ignored the fields ", stderr);
            msgpack_object_print(stderr, ignored);
            fputc('\n', stderr);
        }
        link->welcomed = true;
        return LINK_WELCOMED;
    }
    return LINK_OTHER;
}

link_event link_receive(link_state *link, long timeout_ms, beams *out) {
    zmq_pollitem_t item = {.socket = link->socket, .events = ZMQ_POLLIN};
    if (zmq_poll(&item, 1, timeout_ms) < 1) return LINK_SILENT;
    zmq_msg_t frame;
    zmq_msg_init(&frame);
    int size = zmq_msg_recv(&frame, link->socket, ZMQ_DONTWAIT);
    link_event event = LINK_OTHER;
    msgpack_unpacked unpacked;
    msgpack_unpacked_init(&unpacked);
    if (size > 0 && msgpack_unpack_next(&unpacked, zmq_msg_data(&frame), (size_t)size, NULL) ==
                        MSGPACK_UNPACK_SUCCESS)
        event = read_message(link, unpacked.data, out);
    msgpack_unpacked_destroy(&unpacked);
    zmq_msg_close(&frame);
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

/* A base station's link to a safebeam controller, as ../SPEC.md describes it. */

#ifndef SAFEBEAM_LINK_H
#define SAFEBEAM_LINK_H

#include <complex.h>
#include <stdbool.h>
#include <stdint.h>

enum { USERS = 4, ANTENNAS = 8 };

typedef struct {
    const char *name;
    double sinr_db, outage, noise_power, error_variance, max_power;
} cell_spec;

typedef struct {
    uint64_t slot;
    double complex W[ANTENNAS][USERS];
    uint8_t served[USERS];
    double sinr_db[USERS];
} beams;

typedef struct {
    void *context, *socket;
    cell_spec spec;
    uint64_t session;
    uint64_t sent_slot; /* of the newest update */
    uint64_t next_slot; /* beams for earlier slots are out of date */
    bool welcomed;
} link_state;

typedef enum {
    LINK_SILENT,   /* nothing came in time */
    LINK_OTHER,    /* something came that needs no action */
    LINK_WELCOMED, /* the cell is open, or open again */
    LINK_BEAMS,    /* beams came and passed every check */
    LINK_REFUSED   /* the controller refused the hello; the cause is on stderr */
} link_event;

/* The keys are Z85 strings, or both NULL. Returns false with errno set on failure. */
bool link_open(link_state *link, const char *endpoint, cell_spec spec, const char *secret_key,
               const char *server_key);
void link_close(link_state *link);

/* None of these block. A message is dropped if there is no connection. */
void link_send_hello(link_state *link);
void link_send_csi(link_state *link, uint64_t slot, double complex H[USERS][ANTENNAS]);
void link_send_report(link_state *link, uint64_t slot, const unsigned promised_slots[USERS],
                      const unsigned outage_slots[USERS]);

/* Waits at most timeout_ms, which may be 0. `out` changes only with LINK_BEAMS. */
link_event link_receive(link_state *link, long timeout_ms, beams *out);

#endif

/* A base station's link to a safebeam controller, as ../SPEC.md describes it. */

#ifndef SAFEBEAM_LINK_H
#define SAFEBEAM_LINK_H

#include <complex.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifndef LINK_USERS
#define LINK_USERS 4 /* over 64 only with max_layers, and with soundings and requests */
#endif

enum { USERS = LINK_USERS, ANTENNAS = 8, REMEMBERED_UPDATES = 64 };

typedef enum { PHASES_LEARNED, PHASES_COHERENT, PHASES_SCRAMBLED } link_phases;

typedef struct {
    const char *name;
    double sinr_db, outage, noise_power, error_variance, max_power;
    /* The rest may be left at zero. */
    double measurement_noise; /* for raw estimates, in place of error_variance */
    const char *method;
    size_t subbands; /* of a band; 0 for one plain matrix */
    bool for_rate, learning;
    link_phases phases;    /* whether they are real from one sounding to the next */
    unsigned max_layers;   /* the most users that get a beam */
    const char *mcs_table; /* "64qam" or "256qam" */
} cell_spec;

/* The entries of H that were measured. Each size is that of H, or 1 for the whole axis. */
typedef struct {
    const bool *flags; /* [subbands][rows][antennas], or NULL if all were */
    size_t subbands, rows, antennas;
} link_mask;

typedef struct {
    uint64_t slot;
    const double complex *H; /* [subbands][USERS][ANTENNAS] */
    double budget_ms;        /* 0 for none */
    bool timed;              /* whether the next three are given */
    double csi_time_ms, apply_time_ms, apply_until_ms;
    link_mask sounded;
} update;

/* An estimate that asks for nothing. Users are numbered 0 to USERS - 1; zeros skip one. */
typedef struct {
    uint64_t slot;
    const double complex *H; /* [subbands][rows][ANTENNAS] */
    double csi_time_ms;
    const bool *forget; /* [USERS], true where a number now stands for a new user; or NULL */
    size_t rows;        /* at most 64; 0 for USERS */
    const unsigned *user_ids;     /* [rows]; or NULL for the row numbers */
    const unsigned *terminal_ids; /* [rows], equal for one terminal's antennas; or NULL */
    link_mask sounded;
} link_sounding;

/* Asks for beams for all USERS, from the soundings so far. Its slot counts as an update's. */
typedef struct {
    uint64_t slot;
    double apply_time_ms, apply_until_ms;
    double budget_ms;      /* 0 for none */
    const double *weights; /* [USERS], with 0 for a user without data; or NULL */
} link_request;

/* One subband's. A user that was not chosen has zeros, and an mcs of -1. */
typedef struct {
    uint64_t slot;
    double complex W[ANTENNAS][USERS];
    uint8_t served[USERS];
    double sinr_db[USERS];
    uint8_t reason[USERS];
    double rate[USERS]; /* over the whole band */
    int8_t mcs[USERS];  /* likewise; -1 without one */
} beams;

typedef struct {
    void *context, *socket;
    cell_spec spec;
    uint64_t session;
    uint64_t sent_slot; /* of the newest update */
    uint64_t next_slot; /* beams for earlier slots are out of date */
    bool welcomed;
    struct {
        uint64_t slot;
        double expiry_ms; /* on the monotonic clock */
    } sent[REMEMBERED_UPDATES];
    size_t updates;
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
void link_send_update(link_state *link, const update *csi);
void link_send_csi(link_state *link, uint64_t slot, double complex H[USERS][ANTENNAS]);
bool link_send_sounding(link_state *link, const link_sounding *sounding); /* false if dropped */
void link_send_request(link_state *link, const link_request *request);
void link_send_report(link_state *link, uint64_t slot, const unsigned promised_slots[USERS],
                      const unsigned outage_slots[USERS]);

/* Waits at most timeout_ms, which may be 0. `out` has an entry for each subband, and changes only
 * with LINK_BEAMS. Beams that come over 100 ms after their budget ended have no promises. */
link_event link_receive(link_state *link, long timeout_ms, beams *out);

#endif

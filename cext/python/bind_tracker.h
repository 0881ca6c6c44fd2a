/* Makes the kin_tracker_binding named BINDING, of whichever tracker has been included. */
#include "bind_numbers.h"
#include "bindings.h"

static void bound_init(void *tracker, const void *image, int32_t implant, const void *exact,
                       _Bool learns) {
    track_state *t = tracker;
    track_init(t, image, implant);
    t->exact = exact;
    t->drift.learns = learns;
}

static void bound_drift(const void *tracker, double *report) {
    const track_state *t = tracker;
    kin_num numbers[DRIFT_REPORT_COILS + TRACK_CHANNELS];
    track_drift_report(t, numbers);
    to_doubles(DRIFT_REPORT_COILS + t->image->coil_count, numbers, report);
}

/* A row for the smoother holds, as in kin_filter_binding, the root of the covariance before a
 * frame, the transition, and the effect of each axis's noise. */
enum { TRANSITION_AT = TRACK_STATES, NOISES_AT = 2 * TRACK_STATES };
enum { ROW_WIDTH = NOISES_AT + 3 * MOTIONS };

/* Cholesky's factor, into rows that are zero. What rounding has made singular stays zero. */
static void record_root(const track_covariance *p, double rows[TRACK_STATES][ROW_WIDTH]) {
    for (int j = 0; j < TRACK_STATES; j++) {
        for (int i = j; i < TRACK_STATES; i++) {
            double rest = to_double(covariance_entry(p, i, j));
            for (int k = 0; k < j; k++) {
                rest -= rows[i][k] * rows[j][k];
            }
            if (i == j && rest <= 0) {
                break;
            }
            rows[i][j] = i == j ? sqrt(rest) : rest / rows[j][j];
        }
    }
}

static void record_step(const motion_step *step, int first, int noise,
                        double rows[TRACK_STATES][ROW_WIDTH]) {
    for (int i = 0; i <= step->rates; i++) {
        rows[first + i][NOISES_AT + noise] = to_double(num_mul(step->effects[i], step->kick));
        for (int j = i; j <= step->rates; j++) {
            rows[first + i][TRANSITION_AT + first + j] = to_double(step->carry[j - i]);
        }
    }
}

static void record(const track_covariance *before, const track_filter *after, kin_num dt,
                   kin_track_history *history) {
    for (int i = 0; i < TRACK_STATES; i++) {
        for (int j = 0; j < TRACK_STATES; j++) {
            history->covariance[i * TRACK_STATES + j] =
                to_double(covariance_entry(&after->covariance, i, j));
        }
    }
    to_doubles(TRACK_STATES, after->correction, history->correction);
    history->continues = after->age > 0;
    if (history->continues) {
        double rows[TRACK_STATES][ROW_WIDTH] = {{0}};
        motion_step steps[MOTIONS];
        record_root(before, rows);
        plan_steps(after, dt, steps);
        for (int i = 0; i < 3; i++) {
            record_step(&steps[MOVING], MOVE_STATE[i], i, rows);
            record_step(&steps[TURNING], TURN_STATE[i], 3 + i, rows);
        }
        memcpy(history->rows, rows, sizeof rows);
    }
}

static void bound_run(void *tracker, int64_t count, const double *dt, const double *readings,
                      void *results, kin_track_history *history) {
    track_state *t = tracker;
    const int channels = t->image->coil_count + 2;
    for (int64_t i = 0; i < count; i++) {
        kin_num given[TRACK_CHANNELS + 2];
        track_result *result = (track_result *)results + i;
        track_covariance before;
        if (history) {
            before = t->filter.covariance;
        }
        from_doubles(channels, &readings[i * channels], given);
        track_step(t, from_double(dt[i]), given, result);
        if (history && t->tracking) {
            record(&before, &t->filter, from_double(dt[i]), &history[i]);
        }
    }
}

const kin_tracker_binding BINDING = {sizeof(track_state), bound_init, bound_run, bound_drift};

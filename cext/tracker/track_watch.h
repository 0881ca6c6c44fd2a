/* Decides which coils to believe. A coil that is left out stays out until it has agreed with the
 * others for a while, so that a fault cannot drag the pose along between rejections. */
#ifndef KINEST_TRACK_WATCH_H
#define KINEST_TRACK_WATCH_H

enum { FRAMES_TO_RETURN = 10, WARY_FRAMES = 50 };
/* A repeated reading adds to `repeats`, and a frame takes one away. From COARSE on, the converter
 * counts as coarse. */
enum { PER_REPEAT = 8, COARSE = 2 * PER_REPEAT, MOST_REPEATS = 200 };

/* The peak fades by this in a frame, so that one wild reading does not hide the rail for good. */
#define PEAK_FADE NUM(0.999)
/* These are squared sigmas. A coil agrees with the others within four sigma. */
#define AGREES_WITHIN2 NUM(16)
/* Between two coils that are nearly as guilty, a silent one loses by this much. */
#define SILENCE_BLAME NUM(10)
/* A silent coil is dead if it should read 30 sigma more, which no error of prediction explains. */
#define DEAD_BEYOND2 NUM(900)
/* Near a null, a reading that is five sigma off may have the wrong sign. */
#define SIGN_DOUBTED_BEYOND2 NUM(25)
/* The mean misfit is one for each spare reading if all is well. It is taken over 16 frames. */
#define POOR_MISFIT NUM(2.5)
#define MISFIT_SHARE NUM(1.0 / 16)

/* A clipped coil repeats the largest reading so far exactly, while other readings move. That shows
 * nothing if smaller readings often repeat too, as a coarse converter's do. */
static coil_set clipped_coils(track_state *t, const kin_num *readings, coil_set present) {
    track_watch *w = &t->watch;
    coil_set clipped = 0;
    bool any_moved = false;
    for (int c = 0; c < t->image->coil_count; c++) {
        if (present & coil_bit(c)) {
            const kin_num size = num_abs(readings[c]);
            const bool same =
                !num_smaller(size, w->previous[c]) && !num_smaller(w->previous[c], size);
            const bool largest = !num_smaller(size, w->peak);
            clipped |= same && largest ? coil_bit(c) : 0;
            if (same && !largest && !is_silent(t, c, size) && w->repeats < MOST_REPEATS) {
                w->repeats += PER_REPEAT;
            }
            any_moved |= !same;
            w->previous[c] = size;
            w->peak = largest ? size : w->peak;
        }
    }
    w->peak = num_mul(w->peak, PEAK_FADE);
    w->repeats -= w->repeats > 0;
    return any_moved && w->repeats < COARSE ? clipped : 0;
}

static void leave_out(track_watch *w, int c) {
    w->left_out |= coil_bit(c);
    w->convicted |= coil_bit(c);
    w->agreed[c] = 0;
}

/* The coil whose absence helps most. */
static int worst_coil(const track_state *t, const coil_view *view, const kin_num *readings,
                      coil_set used) {
    int worst = 0;
    kin_num most = num_neg(NUM_ONE);
    for (int c = 0; c < t->image->coil_count; c++) {
        if (used & coil_bit(c)) {
            const kin_num bias = is_silent(t, c, readings[c]) ? SILENCE_BLAME : NUM_ZERO;
            const kin_num blame = num_add(blame_if_dropped(view, c), bias);
            worst = num_less(most, blame) ? c : worst;
            most = num_max(most, blame);
        }
    }
    return worst;
}

static void review_left_out(track_state *t, const coil_view *view, const kin_num *readings) {
    track_watch *w = &t->watch;
    for (int c = 0; c < t->image->coil_count; c++) {
        if ((w->left_out & view->usable & coil_bit(c)) == 0) {
            continue;
        }
        if (num_less(AGREES_WITHIN2, blame_if_taken(view, c, view->rows[c].residual))) {
            leave_out(w, c);
        } else if (!is_silent(t, c, readings[c]) &&
                   (++w->agreed[c] >= FRAMES_TO_RETURN || (w->convicted & coil_bit(c)) == 0)) {
            w->left_out &= ~coil_bit(c);
            w->convicted &= ~coil_bit(c);
        }
    }
}

/* Within 32 sigma of a null, noise can swap which of a pulse's two peaks is the larger. */
static bool is_near_null(const track_state *t, int c, kin_num reading) {
    return is_silent(t, c, num_shift(reading, -3));
}

/* The residual that a reading would have with the other sign. */
static kin_num swapped_residual(const coil_row *row, kin_num reading) {
    return num_sub(row->residual, num_shift(reading, 1));
}

/* Near a null, a coil that is not in use, and would agree with the other sign, has nothing wrong
 * with it. */
static bool only_sign_is_wrong(const track_state *t, const coil_view *view, int c,
                               kin_num reading) {
    const kin_num swapped = swapped_residual(&view->rows[c], reading);
    return is_near_null(t, c, reading) && !is_silent(t, c, reading) &&
           num_less(blame_if_taken(view, c, swapped), AGREES_WITHIN2);
}

/* Checks quiet coils against the prediction. A coil that the pose leans on could die without the
 * others noticing. */
static void screen_quiet_coils(track_state *t, coil_view *view, const kin_num *readings) {
    for (int c = 0; c < t->image->coil_count; c++) {
        const coil_row *row = &view->rows[c];
        if ((view->usable & coil_bit(c)) == 0 || !is_near_null(t, c, readings[c])) {
            continue;
        }
        const kin_num sigmas2 = squared(num_factor(row->residual, row->per_sigma));
        if (is_silent(t, c, readings[c])) {
            if (num_less(DEAD_BEYOND2, sigmas2)) {
                leave_out(&t->watch, c);
            }
        } else if (num_less(SIGN_DOUBTED_BEYOND2, sigmas2)) {
            /* If the other sign is plainly the one expected, this frame does without the coil. */
            const kin_num swapped = swapped_residual(row, readings[c]);
            if (num_less(num_abs(swapped), num_shift(num_abs(row->residual), -1))) {
                view->usable &= ~coil_bit(c);
            }
        }
    }
}

typedef enum { COILS_AGREE, COIL_DROPPED, COILS_TOO_FEW, COILS_DISAGREE } coil_verdict;

/* Reduces the believable coils of the view. */
static coil_verdict choose_coils(track_state *t, coil_view *view, const kin_num *readings) {
    track_watch *w = &t->watch;
    screen_quiet_coils(t, view, readings);
    if (count_coils(view->usable & ~w->left_out) < FEWEST_COILS) {
        w->left_out = w->convicted;
    }
    coil_set used = view->usable & ~w->left_out;
    if (count_coils(used) < FEWEST_COILS) {
        return COILS_TOO_FEW;
    }
    reduce_coils(t, view, used);
    drift_hear_noise(t, view, used);
    coil_verdict verdict = COILS_AGREE;
    if (!coils_agree(t, view, used)) {
        if (count_coils(used) < FEWEST_COILS + 2) {
            return COILS_DISAGREE;
        }
        const int worst = worst_coil(t, view, readings, used);
        used &= ~coil_bit(worst);
        reduce_coils(t, view, used);
        if (!coils_agree(t, view, used)) {
            return COILS_DISAGREE;
        }
        if (!only_sign_is_wrong(t, view, worst, readings[worst])) {
            leave_out(w, worst);
        }
        verdict = COIL_DROPPED;
    }
    const int spare = count_coils(used) - FEWEST_COILS;
    if (spare > 0) {
        const kin_num misfit = num_mul(view->misfit, num_recip(num_from_q(spare, 0)));
        w->mean_misfit = num_madd(MISFIT_SHARE, num_sub(misfit, w->mean_misfit), w->mean_misfit);
    }
    /* A disturbed field can pass for another pose for a while, so the doubt outlasts the misfit. */
    w->wary = num_less(POOR_MISFIT, w->mean_misfit) ? WARY_FRAMES : w->wary - (w->wary > 0);
    review_left_out(t, view, readings);
    return verdict;
}

#endif

#include "refine.h"

#include <stddef.h>

enum { MOST_STEPS = 60 };

/* A step that gains less chi-square than this is under a fifth of a sigma; it is the last. */
static const double LAST_GAIN = 0.04;
/* The trust region is a ball in these units: 5 cm counts as much as a radian. */
static const double METRIC[KIN_POSE_TERMS] = {400, 400, 400, 1, 1, 1};
/* In those units, squared: the longest last step, and the longest step that is tried at all. */
static const double LAST_REACH2 = 1e-3;
static const double LONGEST_REACH2 = 2;
/* A step that gains more or less than these shares of its prediction eases or stiffens the damping.
 */
static const double GOOD_RATIO = 0.75;
static const double POOR_RATIO = 0.25;
static const double EASING = 5;
static const double STIFFENING = 4;
/* A coordinate is held at a wall by a spring this many times stiffer than the fit. */
static const double WALL_STIFFNESS = 1e12;
/* Within this distance of a minimum the model is nearly linear, however wide the sigmas are. */
static const double NEAR_M = 0.003;
/* Knowing nothing, an angle has the variance pi^2 / 3 and a position about 1 m^2. */
static const double IGNORANCE[KIN_POSE_TERMS] = {1, 1, 1, 0.304, 0.304, 0.304};

int kin_used(const kin_frame *frame, int first, int end) {
    int count = 0;
    for (int c = first; c < end; c++) {
        count += kin_uses(frame, c);
    }
    return count;
}

static void predict(const kin_frame *frame, const kin_pose *pose, kin_reading *model) {
    kin_predict(frame->rig, 1, pose, model);
    for (int i = 0; i < KIN_GRAVITY_AXES; i++) {
        model[frame->rig->coil_count + i].variance += frame->motion_g2;
    }
}

/* Weights depend on the pose, so a trial is judged with those of the pose it started from. */
static double misfit(const kin_frame *frame, const kin_reading *model, const kin_reading *weights) {
    double sum = 0;
    for (int c = 0; c < frame->rig->coil_count + KIN_GRAVITY_AXES; c++) {
        if (kin_uses(frame, c)) {
            const double error = frame->readings[c] - model[c].value;
            sum += error * error / weights[c].variance;
        }
    }
    return sum;
}

static void linearise(kin_fit *fit, const kin_reading *model) {
    const kin_frame *frame = &fit->frame;
    fit->misfit = misfit(frame, model, model);
    fit->information = (kin_matrix){{{0}}};
    for (int i = 0; i < KIN_POSE_TERMS; i++) {
        fit->information.at[i][i] = IGNORANCE[i];
        fit->pull[i] = 0;
    }
    for (int c = 0; c < frame->rig->coil_count + KIN_GRAVITY_AXES; c++) {
        if (kin_uses(frame, c)) {
            const double weight = 1 / model[c].variance;
            const double error = frame->readings[c] - model[c].value;
            kin_add_outer(KIN_POSE_TERMS, &fit->information, model[c].slope, weight);
            for (int i = 0; i < KIN_POSE_TERMS; i++) {
                fit->pull[i] += weight * error * model[c].slope[i];
            }
        }
    }
}

/* The damped step. Coordinates that would leave the workspace stop at its wall, and the rest are
 * solved again. Returns the chi-square that the step should gain. */
static double bounded_step(kin_fit *fit, double damping, double step[KIN_POSE_TERMS]) {
    const kin_rig *rig = fit->frame.rig;
    bool held[3] = {false, false, false};
    double wall[3] = {0};
    for (bool again = true; again;) {
        kin_matrix system = fit->information;
        for (int i = 0; i < KIN_POSE_TERMS; i++) {
            system.at[i][i] += damping * METRIC[i];
            step[i] = fit->pull[i];
            if (i <= KIN_MOVE_Z && held[i]) {
                const double stiffness = WALL_STIFFNESS * system.at[i][i];
                system.at[i][i] += stiffness;
                step[i] += stiffness * wall[i];
            }
        }
        if (!kin_factor(KIN_POSE_TERMS, &system)) {
            return NAN;
        }
        kin_back_substitute(KIN_POSE_TERMS, &system, step);
        again = false;
        for (int i = 0; i < 3 && !again; i++) {
            const double from = fit->pose.position_m[i];
            const double to = from + step[i];
            if (!held[i] && (to < rig->low_m[i] || to > rig->high_m[i])) {
                wall[i] = kin_clamp(to, rig->low_m[i], rig->high_m[i]) - from;
                held[i] = again = true;
            }
        }
    }
    fit->at_bound = held[0] || held[1] || held[2];
    return 2 * kin_dot(KIN_POSE_TERMS, step, fit->pull) - kin_quadratic(&fit->information, step);
}

static kin_pose moved(const kin_rig *rig, kin_pose pose, const double step[KIN_POSE_TERMS]) {
    for (int i = 0; i < 3; i++) {
        pose.position_m[i] = kin_clamp(pose.position_m[i] + step[i], rig->low_m[i], rig->high_m[i]);
    }
    kin_turn(pose.attitude, &step[KIN_TILT_X]);
    return pose;
}

static double reach2(const double step[KIN_POSE_TERMS]) {
    double sum = 0;
    for (int i = 0; i < KIN_POSE_TERMS; i++) {
        sum += METRIC[i] * step[i] * step[i];
    }
    return sum;
}

/* The part of -2 log likelihood that the pose-dependent weights add. */
static double weight_penalty(const kin_frame *frame, const kin_reading *model) {
    double product = 1;
    double sum = 0;
    for (int c = 0; c < frame->rig->coil_count; c++) {
        const double floor_v = frame->rig->coils[c].noise[KIN_NOISE_FLOOR];
        product *= kin_uses(frame, c) ? model[c].variance / (floor_v * floor_v) : 1;
        if (product > 1e100) { /* long before it could overflow */
            sum += log(product);
            product = 1;
        }
    }
    return sum + log(product);
}

double kin_separation(const kin_fit *fit, const kin_pose *pose) {
    double apart[KIN_POSE_TERMS];
    double relative[3][3] = {{0}};
    for (int i = 0; i < 3; i++) {
        for (int j = 0; j < 3; j++) {
            for (int k = 0; k < 3; k++) {
                relative[i][j] += fit->pose.attitude[3 * k + i] * pose->attitude[3 * k + j];
            }
        }
    }
    for (int i = 0; i < 3; i++) {
        apart[i] = pose->position_m[i] - fit->pose.position_m[i];
    }
    /* Chords rather than sines, so that a half turn does not look like none. */
    const double tilt = atan2(relative[1][2], relative[0][2]);
    const double chord = sqrt(fmax(0, 2 - 2 * relative[2][2]));
    apart[KIN_TILT_X] = -chord * sin(tilt);
    apart[KIN_TILT_Y] = chord * cos(tilt);
    apart[KIN_ROLL] = atan2(relative[1][0] - relative[0][1], relative[0][0] + relative[1][1]);
    return kin_quadratic(&fit->information, apart);
}

static bool is_known(const kin_pose *pose, const kin_fit *known, int count) {
    for (int k = 0; k < count; k++) {
        if (known[k].converged &&
            kin_distance2(pose->position_m, known[k].pose.position_m) < NEAR_M * NEAR_M &&
            kin_separation(&known[k], pose) < KIN_SAME_SOLUTION) {
            return true;
        }
    }
    return false;
}

/* From the ratio of a step's actual gain to its predicted one. */
static double next_damping(const kin_fit *fit, double damping, double ratio,
                           const double step[KIN_POSE_TERMS]) {
    if (ratio > GOOD_RATIO) {
        return damping / EASING;
    }
    if (ratio > POOR_RATIO) {
        return damping;
    }
    /* At least the curvature along the failed step, which about halves the next one. */
    return fmax(STIFFENING * damping, kin_quadratic(&fit->information, step) / reach2(step));
}

/* Levenberg-Marquardt. */
bool kin_refine_to_new(const kin_frame *frame, const kin_pose *start, const kin_fit *known,
                       int known_count, kin_fit *fit) {
    kin_reading buffers[2][KIN_MOST_CHANNELS];
    int current = 0;
    double damping = 0;
    *fit = (kin_fit){.frame = *frame, .pose = *start};
    predict(frame, start, buffers[current]);
    linearise(fit, buffers[current]);
    for (int steps = 0; steps < MOST_STEPS; steps++) {
        double step[KIN_POSE_TERMS];
        const double gain = bounded_step(fit, damping, step);
        if (isnan(gain)) {
            fit->misfit = INFINITY;
            break;
        }
        const kin_pose trial = moved(frame->rig, fit->pose, step);
        if (fabs(gain) < LAST_GAIN && reach2(step) < LAST_REACH2) {
            fit->pose = trial;
            fit->misfit -= gain;
            fit->converged = true;
            break;
        }
        if (is_known(&trial, known, known_count)) {
            return false;
        }
        double ratio = -1;
        if (gain > 0 && reach2(step) < LONGEST_REACH2) {
            predict(frame, &trial, buffers[!current]);
            ratio = (fit->misfit - misfit(frame, buffers[!current], buffers[current])) / gain;
        }
        if (ratio > 0) {
            current = !current;
            fit->pose = trial;
            linearise(fit, buffers[current]);
        }
        damping = next_damping(fit, damping, ratio, step);
    }
    fit->misfit = isnan(fit->misfit) ? INFINITY : fit->misfit;
    fit->score = fit->misfit + weight_penalty(frame, buffers[current]);
    return true;
}

void kin_refine(const kin_frame *frame, const kin_pose *start, kin_fit *fit) {
    (void)kin_refine_to_new(frame, start, NULL, 0, fit);
}

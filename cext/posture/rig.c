#include "rig.h"

#include <string.h>

#include "linear.h"
#include "sensing.h"

void kin_coil_point(const kin_coil *coil, const double position_m[3], double point[3]) {
    sensing_coil_point(position_m, coil->center_m, coil->frame, coil->scale, point);
}

kin_pose kin_reader(const kin_rig *rig, const kin_coil *coil, const kin_pose *pose) {
    kin_pose reader = *pose;
    if (rig->receiver_coils > 0) {
        sensing_mounted(pose->position_m, pose->attitude, coil->mount.offset_m,
                        coil->mount.attitude, reader.position_m, reader.attitude);
    }
    return reader;
}

/* What a single coil reads. It cannot see roll, so that slope is left out. */
typedef struct {
    double value;
    double per_move[3];
    double per_tilt[2];
} coil_reading;

static double variance_of(const kin_coil *coil, const coil_reading *own, double field_error) {
    double variances[3];
    for (int i = 0; i < 3; i++) {
        const double further = i == KIN_NOISE_FLOOR ? 0 : field_error * field_error;
        variances[i] = coil->noise[i] * coil->noise[i] + further;
    }
    double variance;
    sensing_variance(variances, own->value, own->per_tilt, &variance);
    return variance;
}

/* The response to a field of `reader`, which is one of the coils of the receiver at `pose`. */
static void respond(const kin_rig *rig, const kin_coil *coil, const kin_pose *pose,
                    const kin_pose *reader, const double field[KIN_FIELD_TERMS], double field_error,
                    kin_reading *reading) {
    double own_jet[sizeof(coil_reading) / sizeof(double)];
    (rig->bion ? sensing_bion_reading : sensing_ideal_reading)(
        reader->attitude, coil->frame, coil->scale, field, coil->gain, rig->response, own_jet);

    double jet[1 + KIN_POSE_TERMS] = {0};
    if (rig->receiver_coils > 0) {
        sensing_unmounted(pose->attitude, coil->mount.offset_m, coil->mount.attitude, own_jet, jet);
    } else {
        memcpy(jet, own_jet, sizeof own_jet);
    }
    reading->value = jet[0];
    memcpy(reading->slope, &jet[1], sizeof reading->slope);

    coil_reading own;
    memcpy(&own, own_jet, sizeof own);
    reading->variance = variance_of(coil, &own, field_error);
}

void kin_read(const kin_rig *rig, const kin_coil *coil, const kin_pose *pose, double field_error,
              kin_reading *reading) {
    const kin_pose reader = kin_reader(rig, coil, pose);
    double point[3];
    double field[KIN_FIELD_TERMS];
    kin_coil_point(coil, reader.position_m, point);
    kin_field(coil, point, true, field);
    respond(rig, coil, pose, &reader, field, field_error, reading);
}

double kin_grid_value(const kin_grid *grid, const double position_m[3]) {
    const int last = grid->nodes - 1;
    if (last < 1) {
        return 0;
    }
    int cell[3];
    double fraction[3];
    for (int i = 0; i < 3; i++) {
        const double share = (position_m[i] - grid->low_m[i]) / (grid->high_m[i] - grid->low_m[i]);
        const double at = kin_clamp(share, 0, 1) * last;
        cell[i] = at < last ? (int)at : last - 1;
        fraction[i] = at - cell[i];
    }
    double value = 0;
    for (unsigned corner = 0; corner < 8; corner++) {
        int node = 0;
        double weight = 1;
        for (unsigned i = 0; i < 3; i++) {
            const bool upper = (corner >> i & 1U) != 0;
            node = node * grid->nodes + cell[i] + upper;
            weight *= upper ? fraction[i] : 1 - fraction[i];
        }
        value += weight * grid->values[node];
    }
    return value;
}

void kin_gravity(const kin_rig *rig, const double attitude[9],
                 kin_reading readings[KIN_GRAVITY_AXES]) {
    double jets[KIN_GRAVITY_AXES * KIN_JET_TERMS];
    sensing_gravity(attitude, rig->gravity_matrix, rig->gravity_offset_g, jets);
    for (int i = 0; i < KIN_GRAVITY_AXES; i++) {
        const double *jet = &jets[KIN_JET_TERMS * i];
        const double noise_g = rig->gravity_noise_g[i];
        readings[i] = (kin_reading){.value = jet[0], .variance = noise_g * noise_g};
        memcpy(&readings[i].slope[KIN_TILT_X], &jet[1], 3 * sizeof jet[0]);
    }
}

/* kin_read for each coil. The fields are found together, which is quicker. */
static void read_coils(const kin_rig *rig, const kin_pose *pose, kin_reading *readings) {
    const double field_error = kin_grid_value(&rig->field_error, pose->position_m);
    kin_pose readers[KIN_MOST_READINGS];
    double points[KIN_MOST_READINGS][3];
    double fields[KIN_MOST_READINGS][KIN_FIELD_TERMS];
    for (int c = 0; c < rig->coil_count; c++) {
        readers[c] = kin_reader(rig, &rig->coils[c], pose);
        kin_coil_point(&rig->coils[c], readers[c].position_m, points[c]);
    }
    kin_field_each(rig->coils, rig->coil_count, (const double *)points, (double *)fields);
    for (int c = 0; c < rig->coil_count; c++) {
        respond(rig, &rig->coils[c], pose, &readers[c], fields[c], field_error, &readings[c]);
    }
}

void kin_predict(const kin_rig *rig, int64_t count, const kin_pose *poses, kin_reading *readings) {
    for (int64_t i = 0; i < count; i++) {
        kin_reading *frame = &readings[i * (rig->coil_count + KIN_GRAVITY_AXES)];
        read_coils(rig, &poses[i], frame);
        kin_gravity(rig, poses[i].attitude, &frame[rig->coil_count]);
    }
}

static void sensitivity(const kin_rig *rig, const double point[3], const double axis[3],
                        const double field[KIN_FIELD_TERMS], const double metal[3], double gain,
                        double *row) {
    if (rig->bion) {
        sensing_bion_sensitivity(point, axis, field, rig->response, metal, gain, row);
    } else {
        sensing_ideal_sensitivity(point, axis, field, rig->response, metal, gain, row);
    }
}

void kin_sensitivities(const kin_rig *rig, const kin_coil *coil, int64_t count,
                       const kin_pose *poses, double *points, double *rows) {
    const double origin[3] = {0};
    for (int64_t i = 0; i < count; i++) {
        const kin_pose reader = kin_reader(rig, coil, &poses[i]);
        double rig_axis[3];
        kin_z_axis(reader.attitude, rig_axis);
        double *point = &points[3 * i];
        double axis[3];
        double field[KIN_FIELD_TERMS];
        kin_coil_point(coil, reader.position_m, point);
        sensing_coil_point(rig_axis, origin, coil->frame, 1, axis);
        double jets[KIN_FIELD_TERMS] = {0};
        kin_own_field(coil, point, true, field);
        kin_add_metal(&coil->metal, point, false, jets);
        const double metal[3] = {jets[0], jets[KIN_JET_TERMS], jets[2 * KIN_JET_TERMS]};
        sensitivity(rig, point, axis, field, metal, coil->gain, &rows[KIN_SENSITIVITY_TERMS * i]);
    }
}

void kin_sweep(const kin_rig *rig, int64_t count, const double *high_v, const double *axes,
               double *rows) {
    const double origin[3] = {0};
    const double field[KIN_FIELD_TERMS] = {[2 * KIN_JET_TERMS] = 1}; /* along z */
    for (int64_t i = 0; i < count; i++) {
        sensitivity(rig, origin, &axes[3 * i], field, origin, high_v[i],
                    &rows[KIN_SENSITIVITY_TERMS * i]);
    }
}

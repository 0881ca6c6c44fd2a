/* The native half of a filter's module. The build's model.h includes the filter, and spells its
 * functions as MODEL(name) and its sizes as COUNT(name). */
#define KIN_PRIVATE

#include "buffers.h"
#include "model.h"

#include "kin_report.h"

enum { STATES = COUNT(STATES), ROTATIONS = COUNT(ROTATIONS) };

static MODEL(filter) * filter_of(mp_obj_t memory) {
    return bytes_of(memory, sizeof(MODEL(filter)), MP_BUFFER_RW);
}

/* A double's bits are a kin_wide. */
static const kin_wide *wide_of(mp_obj_t object, int count) {
    return count > 0 ? doubles_of(object, count, MP_BUFFER_READ) : NULL;
}

/* Fills the arrays of states and variances, and returns the health. */
static mp_obj_t publish(const MODEL(filter) * filter, uint32_t health, const mp_obj_t *arrays) {
    kin_fixed variances[STATES];
    kin_wide *states = doubles_of(arrays[0], STATES, MP_BUFFER_WRITE);
    kin_report(filter, states, variances);
    if (health & KIN_OVERFLOW) {
        write_numbers(arrays[0], STATES, variances, false);
    }
    write_numbers(arrays[1], STATES, variances, (health & KIN_OVERFLOW) == 0);
    return MP_OBJ_NEW_SMALL_INT(health);
}

/* memory, states, variances, settings */
FUNCTION(kin_init, 4) {
    MODEL(filter) *filter = filter_of(args[0]);
    return publish(filter, MODEL(init_wide)(filter, wide_of(args[3], COUNT(SETTINGS))), &args[1]);
}

/* memory, states, variances, a state's index, an array of its value and variance */
FUNCTION(kin_set, 5) {
    MODEL(filter) *filter = filter_of(args[0]);
    const kin_wide *given = wide_of(args[4], 2);
    const int state = (int)mp_obj_get_int(args[3]);
    return publish(filter, MODEL(set_wide)(filter, state, given[0], given[1]), &args[1]);
}

/* memory, states, variances, a state's index, an array of the variance to add */
FUNCTION(kin_free, 5) {
    MODEL(filter) *filter = filter_of(args[0]);
    const kin_fixed variance = wide_round(*wide_of(args[4], 1));
    return publish(filter, MODEL(free)(filter, (int)mp_obj_get_int(args[3]), variance), &args[1]);
}

/* memory, states, variances, signals, inputs */
FUNCTION(kin_step, 5) {
    MODEL(filter) *filter = filter_of(args[0]);
    const kin_wide *signals = wide_of(args[3], COUNT(SIGNALS));
    const kin_wide *inputs = wide_of(args[4], COUNT(INPUTS));
    return publish(filter, MODEL(step_wide)(filter, inputs, signals), &args[1]);
}

/* memory, a rotation's index, an array for its quaternion */
FUNCTION(kin_quaternion, 3) {
#ifdef KIN_ROTATION_H
    kin_fixed quaternions[4 * ROTATIONS];
    const mp_uint_t rotation = (mp_uint_t)mp_obj_get_int(args[1]);
    if (rotation < ROTATIONS) {
        const MODEL(filter) *filter = filter_of(args[0]);
        MODEL(quaternions)(filter, quaternions);
        write_numbers(args[2], 4, &quaternions[4 * rotation], filter->overflow == 0);
        return args[2];
    }
#endif
    mp_raise_ValueError("no such rotation");
    return args[2];
}

mp_obj_t module_init(mp_obj_fun_bc_t *self, size_t n_args, size_t n_kw, mp_obj_t *args) {
    MP_DYNRUNTIME_INIT_ENTRY
    mp_store_global(MP_QSTR__SIZE, MP_OBJ_NEW_SMALL_INT(sizeof(MODEL(filter))));
    EXPORT(MP_QSTR__init, kin_init);
    EXPORT(MP_QSTR__set, kin_set);
    EXPORT(MP_QSTR__free, kin_free);
    EXPORT(MP_QSTR__quaternion, kin_quaternion);
    EXPORT(MP_QSTR__step, kin_step);
    MP_DYNRUNTIME_INIT_EXIT
}

#include "kin_math_wide.h"

#include "bind_numbers.h"
#include "bindings.h"

static const struct {
    const char *name;
    kin_num (*of_one)(kin_num);
    kin_num (*of_two)(kin_num, kin_num);
} OPERATIONS[] = {
    {"add", NULL, num_add},     {"mul", NULL, num_mul},     {"max", NULL, num_max},
    {"atan2", NULL, num_atan2}, {"recip", num_recip, NULL}, {"sqrt", num_sqrt, NULL},
    {"rsqrt", num_rsqrt, NULL}, {"sin", num_sin, NULL},     {"cos", num_cos, NULL},
    {"wrap", num_wrap, NULL},   {"exp", num_exp, NULL},     {"log", num_log, NULL},
};

bool kin_fixed_maths(const char *name, int64_t count, const double *a, const double *b,
                     double *results) {
    for (int k = 0; k < KIN_COUNT(OPERATIONS); k++) {
        if (strcmp(name, OPERATIONS[k].name) == 0) {
            for (int64_t i = 0; i < count; i++) {
                const kin_num x = from_double(a[i]);
                results[i] =
                    to_double(OPERATIONS[k].of_one ? OPERATIONS[k].of_one(x)
                                                   : OPERATIONS[k].of_two(x, from_double(b[i])));
            }
            return true;
        }
    }
    return false;
}

static const struct {
    const char *name;
    kin_wide (*of_one)(kin_wide);
    kin_wide (*of_two)(kin_wide, kin_wide);
} WIDE_OPERATIONS[] = {
    {"add", NULL, wide_add},     {"mul", NULL, wide_mul}, {"max", NULL, wide_max},
    {"atan2", NULL, wide_atan2}, {"mod", NULL, wide_mod}, {"recip", wide_recip, NULL},
    {"sqrt", wide_sqrt, NULL},   {"sin", wide_sin, NULL}, {"cos", wide_cos, NULL},
    {"wrap", wide_wrap, NULL},   {"exp", wide_exp, NULL}, {"log", wide_log, NULL},
    {"floor", wide_floor, NULL},
};

bool kin_wide_maths(const char *name, int64_t count, const double *a, const double *b,
                    double *results) {
    for (int k = 0; k < KIN_COUNT(WIDE_OPERATIONS); k++) {
        if (strcmp(name, WIDE_OPERATIONS[k].name) == 0) {
            for (int64_t i = 0; i < count; i++) {
                kin_wide x;
                kin_wide y;
                wide_from_doubles(1, &a[i], &x);
                wide_from_doubles(1, &b[i], &y);
                x = WIDE_OPERATIONS[k].of_one ? WIDE_OPERATIONS[k].of_one(x)
                                              : WIDE_OPERATIONS[k].of_two(x, y);
                memcpy(&results[i], &x, sizeof x);
            }
            return true;
        }
    }
    return false;
}

void kin_to_fixed(int64_t count, double *numbers) {
    for (int64_t i = 0; i < count; i++) {
        const kin_num number = from_double(numbers[i]);
        memcpy(&numbers[i], &number, sizeof number);
    }
}

void kin_from_fixed(int64_t count, double *numbers) {
    for (int64_t i = 0; i < count; i++) {
        kin_num number;
        memcpy(&number, &numbers[i], sizeof number);
        numbers[i] = num_is_missing(number) ? NAN : to_double(number);
    }
}

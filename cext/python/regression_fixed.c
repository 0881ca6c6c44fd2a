#include "bind_quick.h"

#include "kin_math_fixed.h"

#define BINDING kin_regression_fixed
#include "bind_regression.h"
